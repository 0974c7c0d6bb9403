package dashboard

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/tomlfile"
	"privapprox/protocol/wire"
)

// api serves the JSON routes.
type api struct {
	Options
	streams chan struct{} // one token for each open event stream

	mu        sync.Mutex
	last      overview
	fetchedAt time.Time
}

// route is a handler whose error, if it has written nothing, becomes the reply.
type route func(http.ResponseWriter, *http.Request) error

type problem struct {
	Error string `json:"error"`
	Key   string `json:"key,omitempty"`
}

func (handle route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := handle(w, r)
	if mistake, ok := errors.AsType[*tomlfile.Error](err); ok {
		reply(w, http.StatusBadRequest, problem{mistake.Message, mistake.Key})
	} else if errors.Is(err, protocol.ErrInvalid) {
		refuse(w, http.StatusBadRequest, err.Error())
	} else if err != nil {
		refuse(w, http.StatusBadGateway, err.Error())
	}
}

func refuse(w http.ResponseWriter, status int, reason string) {
	reply(w, status, problem{Error: reason})
}

// writeTime is how long a browser gets to take one reply or event.
const writeTime = 30 * time.Second

func reply[Body any](w http.ResponseWriter, status int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTime))
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // a browser that has gone needs no reply
}

func noRoute(w http.ResponseWriter, _ *http.Request) error {
	refuse(w, http.StatusNotFound, "there is no such route")
	return nil
}

type listedQuery struct {
	*wire.QueryStatus
	// Mine is set if this analyst may stop it.
	Mine bool `json:"mine"`
}

func (a *api) listed(status *wire.QueryStatus) listedQuery {
	return listedQuery{status, status.Analyst == a.Analyst.ID()}
}

type overview struct {
	Connected bool              `json:"connected"`
	Problem   string            `json:"problem,omitempty"`
	Label     string            `json:"label"`
	Analyst   peer.ID           `json:"analyst"`
	Queries   []listedQuery     `json:"queries"`
	Fleet     *wire.FleetStatus `json:"fleet"`
}

const (
	overviewEvery = time.Second
	overviewTime  = 8 * time.Second
)

// overview asks the aggregator about once a second, however many browsers look.
func (a *api) overview(ctx context.Context) overview {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Since(a.fetchedAt) < overviewEvery*3/4 {
		return a.last
	}
	limited, cancel := context.WithTimeout(ctx, overviewTime)
	defer cancel()
	next := overview{Label: a.Label, Analyst: a.Analyst.ID(), Queries: []listedQuery{}}
	queries, err := a.Analyst.List(limited)
	if err == nil {
		next.Fleet, err = a.Analyst.Fleet(limited)
	}
	next.Connected = err == nil
	if err != nil {
		next.Problem = err.Error()
		next.Fleet = a.last.Fleet
		next.Queries = append(next.Queries, a.last.Queries...)
	} else {
		for i := range queries {
			next.Queries = append(next.Queries, a.listed(&queries[i]))
		}
	}
	if ctx.Err() == nil { // a cancelled request's error is not kept for other browsers
		a.last = next
		a.fetchedAt = time.Now()
	}
	return next
}

// changed makes the next overview a fresh one.
func (a *api) changed() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fetchedAt = time.Time{}
}

func (a *api) getOverview(w http.ResponseWriter, r *http.Request) error {
	reply(w, http.StatusOK, a.overview(r.Context()))
	return nil
}

func (a *api) getQuery(w http.ResponseWriter, r *http.Request) error {
	status, revisions, err := a.Analyst.Describe(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	reply(w, http.StatusOK, struct {
		listedQuery
		Revisions []wire.Revision `json:"revisions"`
		Start     time.Time       `json:"start"`
		End       time.Time       `json:"end"`
	}{a.listed(status), revisions, status.Query.Start(status.Plan.First), status.Query.Start(status.NextEpoch)})
	return nil
}

func (a *api) stop(w http.ResponseWriter, r *http.Request) error {
	status, err := a.Analyst.Stop(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	a.changed()
	reply(w, http.StatusOK, a.listed(status))
	return nil
}

func (a *api) annotate(ctx context.Context, window *estimate.Window) error {
	if a.Annotate == nil {
		return nil
	}
	return a.Annotate(ctx, window)
}
