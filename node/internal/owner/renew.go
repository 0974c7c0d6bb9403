package owner

import (
	"errors"
	"slices"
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
)

// Renew extends the certificates that are due, or all of them, and returns how many.
func (o *Owner) Renew(all bool) (renewed int, err error) {
	if err := errors.Join(o.checkCaughtUp(), o.directory.Reload()); err != nil {
		return 0, err
	}
	entries, err := o.register.Entries()
	if err != nil {
		return 0, err
	}
	history := o.directory.History()
	now := o.options.Clock.Now()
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
