package wire

import (
	"cmp"
	"slices"
	"time"

	"privapprox/protocol"
)

// Bulletin carries signed documents from the aggregator towards the clients.
// Each document is verified by itself, so whoever relays it needs no trust.
type Bulletin struct {
	// Manifests are in ascending order of version, and Plans of revision.
	Manifests []protocol.Signed `json:"manifests,omitempty"`
	Queries   []protocol.Signed `json:"queries,omitempty"`
	Plans     []protocol.Signed `json:"plans,omitempty"`
	// Extended has the queries and plans of an extended kind. Nodes of the first
	// release ignore it, and so skip them without an error.
	Extended *Bulletin `json:"extended,omitempty"`
}

// Add appends a query with some of its plans, where their kind belongs.
func (b *Bulletin) Add(query protocol.Signed, plans ...protocol.Signed) {
	if query.Extended() {
		b.Extended = cmp.Or(b.Extended, new(Bulletin))
		b = b.Extended
	}
	b.Queries = append(b.Queries, query)
	b.Plans = append(b.Plans, plans...)
}

// Documents returns the queries and plans of every kind.
func (b *Bulletin) Documents() (queries, plans []protocol.Signed) {
	if b.Extended == nil {
		return b.Queries, b.Plans
	}
	return slices.Concat(b.Queries, b.Extended.Queries), slices.Concat(b.Plans, b.Extended.Plans)
}

// CatchUp asks a proxy, or an aggregator, for what gossip may have missed.
type CatchUp struct {
	// Certificate is a client's own.
	Certificate protocol.Signed `json:"certificate,omitempty"`
	// Instance is random for each run of a client. Two at once under one key
	// mean that an invite is in use on two machines.
	Instance string `json:"instance,omitempty"`
	// Renewals is the last reply's, from this aggregator to this proxy.
	Renewals int64 `json:"renewals,omitempty"`
	// Manifest is the newest version that the asker holds.
	Manifest uint64 `json:"manifest"`
	// Digest is that of the last reply from this peer; 0 asks for everything.
	Digest uint64 `json:"digest,omitempty,string"`
	// Checkpoint is the last that this proxy was given.
	Checkpoint protocol.Signed `json:"checkpoint,omitempty"`
	// Sums is set by a proxy that takes summed work, and by a client whose owner
	// allows it on two proxies of its cell.
	Sums bool `json:"sums,omitempty"`
	// Consent is a proxy's count of the slots of its connected clients.
	Consent Consent `json:"consent,omitzero"`
	// Probe marks a test of the connection, which says nothing of Sums or Consent.
	Probe bool `json:"probe,omitempty"`
}

// Consent counts slots by whether their client has said that it Sums.
type Consent struct {
	Given    int64 `json:"given"`
	Withheld int64 `json:"withheld"`
}

// CatchUpReply answers a CatchUp.
type CatchUpReply struct {
	// Refusal says why the asker is not served.
	Refusal string `json:"refusal,omitempty"`
	// Now is the replying node's time. It serves to report skew, never to set a clock.
	Now    time.Time `json:"now"`
	Digest uint64    `json:"digest,omitempty,string"`
	// Bulletin has the newer manifests and every current query. It is absent
	// if the digest has not changed.
	Bulletin *Bulletin `json:"bulletin,omitempty"`
	// Certificates are renewals: for a client its own, for a proxy a page of
	// its cell's, in which case Renewals says where the next page starts.
	Certificates []protocol.Signed `json:"certificates,omitempty"`
	Renewals     int64             `json:"renewals,omitempty"`
	// Twin tells a client that another instance is connected with its key.
	Twin bool `json:"twin,omitempty"`
	// Sums tells a client that this proxy takes summed work.
	Sums bool `json:"sums,omitempty"`
	// Checkpoint is a single aggregator's, for a proxy to keep.
	Checkpoint protocol.Signed `json:"checkpoint,omitempty"`
}

// Checkpoint says how far an aggregator's state has come. The aggregator signs
// it, and knows by one that is ahead of its state that it has lost some.
type Checkpoint struct {
	// Recovered is when it last went on from older state, in Unix milliseconds, or 0.
	Recovered int64  `json:"recovered"`
	Manifest  uint64 `json:"manifest"`
	// Plans counts the revisions signed, and Epochs those closed, over all queries.
	Plans  int64 `json:"plans"`
	Epochs int64 `json:"epochs"`
	// LastSlot is where the newest certificate's slots end, and FirstFree where the next one's would begin.
	LastSlot  int64 `json:"last_slot"`
	FirstFree int64 `json:"first_free"`
	// Digest is SHA-256 over that certificate's client and the newest plan.
	Digest []byte `json:"digest"`
}
