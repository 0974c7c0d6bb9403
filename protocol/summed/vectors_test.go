package summed

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cloudflare/circl/vdaf/prio3/histogram"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

type vector struct {
	Length  int      `json:"length"`
	Chunk   int      `json:"chunk_length"`
	Context hexBytes `json:"ctx"`
	Key     hexBytes `json:"verify_key"`
	Reports []struct {
		Bin       int          `json:"measurement"`
		Nonce     hexBytes     `json:"nonce"`
		Seeds     hexBytes     `json:"rand"`
		Public    hexBytes     `json:"public_share"`
		Inputs    []hexBytes   `json:"input_shares"`
		Verifiers [][]hexBytes `json:"prep_shares"`
	} `json:"prep"`
	Sums   []hexBytes `json:"agg_shares"`
	Result []int64    `json:"agg_result"`
}

// circl ships the draft's vectors. These two are the histograms with two aggregators.
func TestTheDraftsVectors(t *testing.T) {
	module := must(exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/cloudflare/circl").Output())
	for _, name := range []string{"Prio3Histogram_0.json.gz", "Prio3Histogram_2.json.gz"} {
		file := must(os.ReadFile(filepath.Join(strings.TrimSpace(string(module)), "vdaf/prio3/testdata", name)))
		var v vector
		if err := json.NewDecoder(must(gzip.NewReader(bytes.NewReader(file)))).Decode(&v); err != nil {
			t.Fatal(err)
		}
		params := withVariance(t, noNoise, v.Length-1).params
		params.Chunk = v.Chunk
		m := must(New(params, v.Length-1))
		sharder := &Sharder{bins: m.bins, vdaf: must(m.vdaf(v.Context))}
		var verifiers [2]*Verifier
		for side := range verifiers {
			verifiers[side] = must(m.verifier(Side(side), histogram.VerifyKey(v.Key), v.Context))
		}

		// The vectors' reports share one nonce, so each is a batch of its own here.
		result := make([]int64, m.bins)
		for _, r := range v.Reports {
			report := must(sharder.shard(nil, r.Bin, histogram.Nonce(r.Nonce), r.Seeds))
			if !bytes.Equal(report, slices.Concat(r.Nonce, r.Public, r.Inputs[0], r.Public, r.Inputs[1])) || len(report) != m.ReportSize() {
				t.Fatalf("%s: the report differs", name)
			}
			b := &batch{Mechanism: m, verifiers: [2][]*Verifier{verifiers[:1], verifiers[1:]}}
			b.send(report, First, Second)
			for side, want := range r.Verifiers[0] {
				if !bytes.Equal(b.list(Side(side)), slices.Concat(r.Nonce, r.Public, want)) {
					t.Fatalf("%s: the entry of side %d differs", name, side)
				}
			}
			first, second := b.halves(1)
			if len(v.Reports) == 1 && (!bytes.Equal(first.Sum, v.Sums[0]) || !bytes.Equal(second.Sum, v.Sums[1])) {
				t.Errorf("%s: the halves differ", name)
			}
			for bin, count := range must(m.Combine(first, second)) {
				result[bin] += count
			}
		}
		if len(v.Reports) == 0 || !slices.Equal(result, v.Result) {
			t.Errorf("%s: got %v, want %v", name, result, v.Result)
		}
	}
}
