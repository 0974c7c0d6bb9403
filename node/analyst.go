package node

import (
	"errors"
	"io/fs"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/analyst"
)

// Analyst is an analyst with a host of its own. Several may be open on one
// state folder, beside its running node.
type Analyst struct {
	*analyst.Analyst
	env roles.Env
}

// OpenAnalyst opens a state folder that holds an analyst's key.
func OpenAnalyst(dir string, options Options) (*Analyst, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return nil, err
	}
	env, err := newEnv(dir, analystKeyFile, &Config{Role: RoleAnalyst}, options.withDefaults())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, protocol.Invalidf(`%s is the folder of the role %s and has no %s; ask the fleet's owner for "privapprox invite --role analyst"`,
			dir, config.Role, analystKeyFile)
	}
	if err != nil {
		return nil, err
	}
	return &Analyst{analyst.New(env), env}, nil
}

// Close closes the analyst's connections.
func (a *Analyst) Close() error { return a.env.Host.Close() }

// Manifest returns the newest manifest in the analyst's folder, which the
// caller must not change.
func (a *Analyst) Manifest() *fleet.Manifest { return a.env.Directory.History().Latest() }
