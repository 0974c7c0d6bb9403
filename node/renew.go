package node

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/fleet"
	"privapprox/roles/register"
)

const (
	// certificateLife is how long a certificate, or a renewal, lasts.
	certificateLife = 365 * 24 * time.Hour
	// renewBefore leaves a client that is often off time to fetch its renewal.
	renewBefore = certificateLife / 3
	renewEvery  = 24 * time.Hour
)

// Renew extends the certificates that are near their end or past it, or all of
// them, and returns how many. Clients get theirs from the proxies.
func (o *Owner) Renew(all bool) (renewed int, err error) {
	if err := errors.Join(o.checkCaughtUp(), o.directory.Reload()); err != nil {
		return 0, err
	}
	entries, err := o.register.Entries()
	if err != nil {
		return 0, err
	}
	history, now := o.directory.History(), o.options.Clock.Now()
	due := slices.DeleteFunc(entries, func(e register.Entry) bool {
		return history.Revoked(e.Client) || (!all && e.Expires.Sub(now) > renewBefore)
	})
	for page := range slices.Chunk(due, register.PageSize) {
		renewals := make([]protocol.Signed, len(page))
		for i, entry := range page {
			if renewals[i], err = o.renewal(history, entry, now); err != nil {
				return renewed, err
			}
		}
		if err := o.register.Add(history, renewals); err != nil {
			return renewed, err
		}
		renewed += len(page)
	}
	return renewed, nil
}

func (o *Owner) renewal(history *fleet.History, entry register.Entry, now time.Time) (protocol.Signed, error) {
	signed, err := o.register.Get(entry.Client)
	if err != nil {
		return nil, err
	}
	certificate, err := history.OpenCertificate(signed)
	if err != nil {
		return nil, err
	}
	certificate.Renewals++
	certificate.Expires = now.Add(certificateLife)
	return o.signCertificate(certificate)
}

// keepRenewing renews certificates until Close, whenever the aggregator's
// folder holds the fleet key.
func (n *Node) keepRenewing(options Options) {
	ctx, cancel := context.WithCancel(context.Background())
	alarm := n.env.Clock.Alarm()
	var running sync.WaitGroup
	running.Go(func() {
		defer alarm.Stop()
		for due := time.Duration(0); ctx.Err() == nil; {
			if n.env.Clock.Running() >= due {
				due = n.env.Clock.Running() + renewEvery
				if renewed, err := renewIfOwner(n.env.Dir, options); err != nil {
					n.env.Log.Error("cannot renew certificates", "reason", err)
				} else if renewed > 0 {
					n.env.Log.Info("renewed certificates", "count", renewed)
				}
			}
			_ = alarm.Wait(ctx, n.env.Clock.Now().Add(due-n.env.Clock.Running()))
		}
	})
	n.undo = append(n.undo, func() error { cancel(); running.Wait(); return nil })
}

func renewIfOwner(dir string, options Options) (int, error) {
	if _, err := os.Stat(filepath.Join(dir, fleetKeyFile)); errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	owner, err := OpenOwner(dir, options)
	if err != nil {
		return 0, err
	}
	renewed, err := owner.Renew(false)
	return renewed, errors.Join(err, owner.Close())
}
