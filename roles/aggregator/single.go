package aggregator

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/roles/aggregator/internal/join"
	"privapprox/roles/aggregator/internal/store"
)

// single is the backend of an aggregator that keeps everything in its own folder.
type single struct {
	*common
	join.InProcess
	recovered int64 // Checkpoint.Recovered

	mu    sync.Mutex
	signs map[peer.ID]string // what each proxy has shown the folder to lack
	err   error              // why work has halted
}

func (s *single) begin(recovered int64)      { s.recovered = recovered }
func (s *single) refresh() error             { return s.halted() } // nobody else writes to the store
func (s *single) checkContinuity() error     { return s.halted() }
func (*single) ownFault(failure error) error { return failure }

// A single aggregator has no others to keep up with or wait for.
func (*single) startWork()                     {}
func (*single) takesExtended() error           { return nil }
func (*single) passOn()                        {}
func (*single) noteLog(int64, *store.Document) {}
func (*single) outage(error) bool              { return false }
func (*single) clusterStatus() *ClusterStatus  { return nil }

var errNoCluster = errors.New("the fleet has several aggregators, which must share a NATS cluster; " +
	`stop this one and run "privapprox cluster migrate --nats URL", which copies its queries there and sets url in config.toml`)

func (s *single) takesRuns() error {
	if len(s.env.Directory.History().Latest().Aggregators) > 1 {
		return errNoCluster
	}
	return nil
}

// storeCursor is set, in the register, once the aggregator has had a store.
const storeCursor = "has store"

// openFolderStore makes a new store only at the first start, or after a recovery.
func (s *single) openFolderStore(restored bool) (*store.Folder, error) {
	if store.Exists(s.env.Dir) {
		return store.Open(s.env.Dir)
	}
	if restored {
		if err := store.Abandon(s.env.Dir); err != nil {
			return nil, err
		}
		return store.Open(s.env.Dir)
	}
	if _, had, err := s.register.Cursor(storeCursor); err != nil {
		return nil, err
	} else if had {
		return nil, fmt.Errorf("%s is missing, with every query and result; restore it from a backup if there is one, "+
			`and run "privapprox recover --dir %s"`, filepath.Join(s.env.Dir, "aggregator.db"), s.env.Dir)
	}
	return store.Open(s.env.Dir)
}
