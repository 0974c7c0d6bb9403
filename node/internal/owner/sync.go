package owner

import (
	"context"
	"errors"
	"fmt"

	"privapprox/node/internal/folder"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
)

// The register's cursors, in a folder that is not the aggregator's.
const (
	pulledCursor = "pulled"
	pushedCursor = "pushed"
)

// Remote reports whether the fleet key is away from the aggregator's folder.
func (o *Owner) Remote() bool { return o.remote }

// checkCaughtUp keeps a key that has just been moved from signing a manifest
// version, or giving out slots, that it has signed or given out before.
func (o *Owner) checkCaughtUp() error {
	if !o.remote {
		return nil
	}
	if _, synced, err := o.register.Cursor(pulledCursor); err != nil || synced {
		return err
	}
	return fmt.Errorf(`%s does not know yet what the fleet key has signed elsewhere; `+
		`start the aggregator, and run "privapprox fleet sync" once`, o.dir)
}

// Sync exchanges manifests, certificates and the schema with the aggregator.
func (o *Owner) Sync(ctx context.Context) (err error) {
	env, err := folder.AnalystEnv(o.dir, o.options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, env.Host.Close()) }()
	caller := analyst.New(env)
	pulled, _, badPull := o.register.Cursor(pulledCursor)
	pushed, _, badPush := o.register.Cursor(pushedCursor)
	if err := errors.Join(badPull, badPush); err != nil {
		return err
	}
	for {
		if err := o.directory.Reload(); err != nil {
			return err
		}
		ours := &wire.Sync{Manifests: o.directory.History().Recent(0), After: pulled}
		if ours.Certificates, pushed, err = o.register.Page(pushed); err != nil {
			return err
		}
		theirs, err := caller.Sync(ctx, ours)
		if err != nil {
			return err
		}
		if err := o.directory.Merge(theirs.Manifests); err != nil {
			return err
		}
		if err := o.register.Add(o.directory.History(), theirs.Certificates); err != nil {
			return err
		}
		if err := o.register.SkipTo(theirs.FirstFree); err != nil {
			return err
		}
		pulled = theirs.After
		if len(ours.Certificates)+len(theirs.Certificates) == 0 {
			// A schema that cannot be exchanged must not hold up a revocation.
			if _, err := caller.Schema(ctx); err != nil {
				o.options.Log.Warn("cannot exchange the schema with the aggregator", "reason", err)
			}
			return errors.Join(o.register.SetCursor(pushedCursor, pushed), o.register.SetCursor(pulledCursor, pulled))
		}
	}
}
