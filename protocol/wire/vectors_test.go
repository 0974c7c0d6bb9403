package wire

import (
	"bytes"
	"encoding/hex"
	"regexp"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"

	"privapprox/protocol"
	"privapprox/protocol/query"
	"privapprox/protocol/share"
)

// These bytes are version 1 of the protocol. Changing one needs a new version.
const (
	frameVector = `
		0000001c                                  # length: 28
		7b 22 6d616e6966657374 22 3a 33 2c        # {"manifest":3,
		22 646967657374 22 3a 22 3432 22 7d       # "digest":"42"}`
	batchVector = `
		0000004c                                  # length: 76
		000102030405060708090a0b0c0d0e0f          # query
		00000000000f4240                          # epoch: 1,000,000
		00000002                                  # revision
		0003                                      # share size
		00000007                                  # slot
		aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa          #   message ID
		010203                                    #   share
		00010000                                  # slot: 65,536
		bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb          #   message ID
		040506                                    #   share`
	uniformAckVector = `
		00000009                                  # length
		0102030405060709                          # digest
		01                                        # stored, for every share`
	mixedAckVector = `
		00000010                                  # length
		0102030405060709                          # digest
		01 02 03 04                               # stored, duplicate, unknown query, late
		05 06 07 08                               # too early, wrong size, not certified, unavailable`
	// The key's seed is 32 zero bytes. OpenSSL made the signature.
	envelopeVector = `
		01                                        # version
		05                                        # kind: request
		3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29 # signer
		386de66295740ff15058f244c6e955ef7d6c1c63fce2e6161153d36dc253430d # signature: R
		da8b04a2168a22df26f84e4edf9ea66195def5181a1029fc0e4c57c04fdfa30f # signature: S
		7b 22 726f6c65 22 3a 22 70726f7879 22 7d  # {"role":"proxy"}`
)

func unhex(t testing.TB, annotated string) []byte {
	t.Helper()
	data, err := hex.DecodeString(regexp.MustCompile(`#.*|\s`).ReplaceAllString(annotated, ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestFrameVector(t *testing.T) {
	want, message := unhex(t, frameVector), CatchUp{Manifest: 3, Digest: 42}
	var got bytes.Buffer
	if err := Write(&got, &message); err != nil || !bytes.Equal(got.Bytes(), want) {
		t.Errorf("wrote %x, %v", got.Bytes(), err)
	}
	if read, err := Read[CatchUp](bytes.NewReader(want), SmallLimit); err != nil || read.Manifest != 3 || read.Digest != 42 {
		t.Errorf("read %+v, %v", read, err)
	}
}

func TestBatchVector(t *testing.T) {
	want := unhex(t, batchVector)
	header := share.Header{Query: query.ID{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, Epoch: 1e6, Revision: 2}
	batch, second := Batch{Header: header, ShareSize: 3}, bytes.Repeat([]byte{0xbb}, 16)
	batch.Add(7, bytes.Repeat([]byte{0xaa}, 16), []byte{1, 2, 3})
	batch.Add(65536, second, []byte{4, 5, 6})
	if got := batch.AppendFrame(nil); !bytes.Equal(got, want) {
		t.Errorf("wrote %x", got)
	}
	parsed, err := ParseBatch(want[lengthSize:])
	if err != nil || parsed.Header != header || parsed.Len() != 2 {
		t.Fatalf("read %+v, %v", parsed, err)
	}
	if slot, id, piece := parsed.Entry(1); slot != 65536 || !bytes.Equal(id, second) || !bytes.Equal(piece, []byte{4, 5, 6}) {
		t.Errorf("the second entry is %d, %x, %x", slot, id, piece)
	}
}

func TestAckVectors(t *testing.T) {
	for vector, verdicts := range map[string][]Verdict{
		uniformAckVector: {Stored, Stored, Stored},
		mixedAckVector:   {Stored, Duplicate, UnknownQuery, Late, TooEarly, WrongSize, NotCertified, Unavailable},
	} {
		want, ack := unhex(t, vector), Ack{Digest: 0x0102030405060709, Verdicts: verdicts}
		if got := ack.AppendFrame(nil); !bytes.Equal(got, want) {
			t.Errorf("wrote %x, want %x", got, want)
		}
		parsed, err := ParseAck(want[lengthSize:], len(verdicts))
		if err != nil || parsed.Digest != ack.Digest {
			t.Fatalf("read %+v, %v", parsed, err)
		}
		for i, verdict := range verdicts {
			if parsed.Verdict(i) != verdict {
				t.Errorf("share %d: %s, want %s", i, parsed.Verdict(i), verdict)
			}
		}
	}
}

func TestEnvelopeVector(t *testing.T) {
	type request struct {
		Role string `json:"role"`
	}
	want := unhex(t, envelopeVector)
	key, _, _ := crypto.GenerateEd25519Key(bytes.NewReader(make([]byte, 32)))
	if got, err := protocol.Sign(key, protocol.KindRequest, &request{"proxy"}); err != nil || !bytes.Equal(got, want) {
		t.Errorf("signed %x, %v", got, err)
	}
	if got, signer, err := protocol.Open[request](want, protocol.KindRequest); err != nil || got.Role != "proxy" || !signer.MatchesPrivateKey(key) {
		t.Errorf("opened %v from %s, %v", got, signer, err)
	}
	want[0] = 2
	if _, _, err := protocol.Open[request](want, protocol.KindRequest); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("version 2: got %v, want advice to upgrade", err)
	}
}
