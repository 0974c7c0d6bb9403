package wire

import "privapprox/protocol/query"

// Exchange asks a partner to swap the two lists of a batch. The pair is the two
// ends of the stream. One without a Plan only asks whether the partner sums.
type Exchange struct {
	Query query.ID    `json:"query,omitzero"`
	Epoch query.Epoch `json:"epoch,omitempty"`
	// Plan is the digest of the signed plan.
	Plan []byte `json:"plan,omitempty"`
	// Entries is the length of the asker's list.
	Entries int64 `json:"entries,omitempty"`
}

// ExchangeReply answers an Exchange. If it has Entries, the asker sends its list,
// unframed. The partner stores that, and only then sends its own.
type ExchangeReply struct {
	// Refusal says why the asker is not served.
	Refusal string `json:"refusal,omitempty"`
	// Entries is the length of the partner's list, or 0 while it has none.
	Entries int64 `json:"entries,omitempty"`
}
