package folder

import (
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node/internal/p2p"
	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles"
	"privapprox/roles/aggregator"
)

// Options are node.Options, with Log and Clock set.
type Options struct {
	Log       *slog.Logger
	Clock     roles.Clock
	FleetKey  string
	Configure func(*Config)
	WrapHost  func(host.Host) host.Host
}

// NewEnv reads a folder's key and manifests, and builds a host that talks only
// to the peers of the config's role. The caller closes the host.
func NewEnv(dir, keyFile string, config *Config, options Options) (roles.Env, error) {
	self, err := ReadIdentity(filepath.Join(dir, keyFile))
	if err != nil {
		return roles.Env{}, err
	}
	directory, err := roles.OpenDirectory(dir)
	if err != nil {
		return roles.Env{}, err
	}
	rules := p2p.Rules{
		Dials:  func() []fleet.Member { return directory.History().Latest().Aggregators },
		Admits: func(peer.ID) bool { return false },
	}
	switch config.Role {
	case Client:
		rules.Dials = func() []fleet.Member { return directory.History().ProxiesSince(time.Time{}) }
	case Proxy:
		rules.Dials = func() []fleet.Member {
			history := directory.History()
			return append(history.ProxiesSince(time.Time{}), history.Latest().Aggregators...)
		}
		rules.MaxConnections = config.MaxConnections
		// The role asks for a certificate, and can tell a revoked client why it is refused.
		rules.Admits = func(peer.ID) bool { return true }
		rules.OpenToAll = true
	case Aggregator:
		rules.MaxConnections = config.MaxConnections
		rules.Dials = func() []fleet.Member { return nil }
		rules.Admits = func(id peer.ID) bool {
			// The owner may have added this peer a moment ago. A chore reports errors.
			_ = directory.Reload()
			return aggregator.Admits(directory.History(), id, options.Clock.Now())
		}
	}
	h, err := p2p.New(self.Key, rules)
	if err != nil {
		return roles.Env{}, err
	}
	if options.WrapHost != nil {
		h = options.WrapHost(h)
	}
	return roles.Env{Host: h, Clock: options.Clock, Directory: directory, Dir: dir, Log: options.Log}, nil
}

// AnalystEnv is NewEnv with the analyst's key, whatever the folder's role.
func AnalystEnv(dir string, options Options) (roles.Env, error) {
	config, err := ReadConfig(dir)
	if err != nil {
		return roles.Env{}, err
	}
	env, err := NewEnv(dir, AnalystKeyFile, &Config{Role: Analyst}, options)
	if errors.Is(err, fs.ErrNotExist) {
		err = protocol.Invalidf(`%s is the folder of the role %s and has no %s; `+
			`ask the fleet's owner for "privapprox invite --role analyst"`, dir, config.Role, AnalystKeyFile)
	}
	return env, err
}
