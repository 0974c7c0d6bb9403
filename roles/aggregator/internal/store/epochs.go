package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/internal/sqlitefile"
)

// CloseEpoch stores an epoch's panes and adds to the proxies' counts, in one
// transaction. Epochs close in order, and each once.
func (s *Folder) CloseEpoch(id query.ID, epoch *estimate.Epoch, proxies []wire.ProxyStatus) error {
	panes, err := epoch.MarshalBinary()
	if err != nil {
		return err
	}
	sealedBy := []byte{}
	for _, proxy := range proxies {
		if proxy.Runs > 0 {
			sealedBy = append(sealedBy, mark(proxy.ID)...)
		}
	}
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		var next query.Epoch
		err := tx.QueryRow(`UPDATE queries SET next_epoch = ?2 + 1 WHERE id = ?1 AND next_epoch = ?2 RETURNING next_epoch`,
			id[:], epoch.Epoch).Scan(&next)
		if errors.Is(err, sql.ErrNoRows) {
			return ErrConflict
		} else if err != nil {
			return err
		}
		if _, err := tx.Exec(`INSERT INTO epochs VALUES (?, ?, ?, ?)`, id[:], epoch.Epoch, sealedBy, panes); err != nil {
			return err
		}
		for _, proxy := range proxies {
			if err := count(tx, proxy); err != nil {
				return err
			}
		}
		return nil
	})
}

const markSize = 8

func mark(proxy peer.ID) []byte {
	sum := sha256.Sum256([]byte(proxy))
	return sum[:markSize]
}

func count(tx *sql.Tx, p wire.ProxyStatus) error {
	var lastSeal int64
	if !p.LastSeal.IsZero() {
		lastSeal = p.LastSeal.UnixMilli()
	}
	_, err := tx.Exec(`
		INSERT INTO proxies VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT DO UPDATE SET
			last_seal = max(last_seal, ?2), runs = runs + ?3, missed = missed + ?4, shares = shares + ?5,
			rejected = rejected + ?6, mismatched = mismatched + ?7, incomplete = incomplete + ?8, late = late + ?9`,
		p.ID.String(), lastSeal, p.Runs, p.Missed, p.Shares, p.Rejected, p.Mismatched, p.Incomplete, p.Late)
	return err
}

// CountLate implements Store. It adds the proxy to the epoch's sealed_by.
func (s *Folder) CountLate(run Run, shares int64) error {
	return sqlitefile.Transact(s.db, func(tx *sql.Tx) error {
		var sealedBy []byte
		err := tx.QueryRow(`SELECT sealed_by FROM epochs WHERE query = ? AND epoch = ?`, run.Query[:], run.Epoch).Scan(&sealedBy)
		if errors.Is(err, sql.ErrNoRows) {
			return nil
		} else if err != nil {
			return err
		}
		for sealed := range slices.Chunk(sealedBy, markSize) {
			if bytes.Equal(sealed, mark(run.Proxy)) {
				return nil
			}
		}
		sealedBy = append(sealedBy, mark(run.Proxy)...)
		_, err = tx.Exec(`UPDATE epochs SET sealed_by = ? WHERE query = ? AND epoch = ?`, sealedBy, run.Query[:], run.Epoch)
		if err != nil {
			return err
		}
		return count(tx, wire.ProxyStatus{ID: run.Proxy, Late: shares})
	})
}

// Proxy returns a proxy's counts, without its operator.
func (s *Folder) Proxy(id peer.ID) (wire.ProxyStatus, error) {
	p := wire.ProxyStatus{ID: id}
	var lastSeal int64
	err := s.db.QueryRow(`SELECT last_seal, runs, missed, shares, rejected, mismatched, incomplete, late FROM proxies WHERE id = ?`,
		id.String()).Scan(&lastSeal, &p.Runs, &p.Missed, &p.Shares, &p.Rejected, &p.Mismatched, &p.Incomplete, &p.Late)
	if errors.Is(err, sql.ErrNoRows) {
		err = nil
	}
	if lastSeal != 0 {
		p.LastSeal = time.UnixMilli(lastSeal).UTC()
	}
	return p, err
}

// Proxies lists those that have counts.
func (s *Folder) Proxies() (proxies []peer.ID, err error) {
	err = sqlitefile.Each(s.db, func(row *sql.Rows) error {
		var text string
		if err := row.Scan(&text); err != nil {
			return err
		}
		id, err := peer.Decode(text)
		proxies = append(proxies, id)
		return err
	}, `SELECT id FROM proxies`)
	return proxies, err
}

// Epochs calls f on each closed epoch from from up to, but not including, until.
func (s *Folder) Epochs(id query.ID, from, until query.Epoch, f func(*estimate.Epoch) error) error {
	return s.eachEpoch(f, `SELECT panes FROM epochs WHERE query = ? AND epoch >= ? AND epoch < ? ORDER BY epoch`, id[:], from, until)
}

// EpochsAt calls f on each of the listed epochs that is stored, and reads no others.
func (s *Folder) EpochsAt(id query.ID, epochs []query.Epoch, f func(*estimate.Epoch) error) error {
	list, err := json.Marshal(epochs)
	if err != nil {
		return err
	}
	return s.eachEpoch(f, `SELECT panes FROM json_each(?) CROSS JOIN epochs ON query = ? AND epoch = value`, string(list), id[:])
}

func (s *Folder) eachEpoch(f func(*estimate.Epoch) error, statement string, args ...any) error {
	return sqlitefile.Each(s.db, func(row *sql.Rows) error {
		var panes sql.RawBytes
		if err := row.Scan(&panes); err != nil {
			return err
		}
		var epoch estimate.Epoch
		if err := epoch.UnmarshalBinary(panes); err != nil {
			return err
		}
		return f(&epoch)
	}, statement, args...)
}

// pruneBatch bounds how long pruning holds up the closing of an epoch.
const pruneBatch = 500

// Prune deletes a query's epochs before a given one, oldest first, so that
// those left never have a gap.
func (s *Folder) Prune(ctx context.Context, id query.ID, before query.Epoch) error {
	for ctx.Err() == nil {
		result, err := s.db.Exec(`
			DELETE FROM epochs WHERE rowid IN (SELECT rowid FROM epochs WHERE query = ? AND epoch < ? ORDER BY epoch LIMIT ?)`,
			id[:], before, pruneBatch)
		if err != nil {
			return err
		}
		if deleted, err := result.RowsAffected(); err != nil || deleted < pruneBatch {
			return err
		}
	}
	return ctx.Err()
}

// KeptFrom returns a query's oldest stored epoch, or the next to close if it has none.
func (s *Folder) KeptFrom(id query.ID) (query.Epoch, error) {
	var kept query.Epoch
	err := s.db.QueryRow(`SELECT coalesce((SELECT min(epoch) FROM epochs WHERE query = ?1), next_epoch) FROM queries WHERE id = ?1`,
		id[:]).Scan(&kept)
	return kept, err
}
