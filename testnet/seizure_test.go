package testnet

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
	"privapprox/testnet/internal/rig"
	"privapprox/testnet/internal/tap"
)

// tellingLevel is a reading that occurs nowhere by chance.
const tellingLevel = 1.7320508075

// seizure is a fleet of two proxies and two gateways, whose servers keep a
// debug log and a copy of their metrics in their state folders.
type seizure struct {
	*testFleet
	metrics map[*rig.Member]string

	mu  sync.Mutex
	ids [2][][]byte // each gateway's message IDs, in order of epoch and slot
}

func newSeizure(t *testing.T, devices int) *seizure {
	s := &seizure{metrics: make(map[*rig.Member]string)}
	s.testFleet = newTestFleet(t, rig.Options{Shares: 2, Operators: rig.Operators(2), Prepare: func(m *rig.Member) {
		if m.Role == node.RoleClient {
			m.Options.WrapHost = tap.Batches(func(proxy peer.ID, batch *wire.Batch) tap.Fate {
				s.mu.Lock()
				defer s.mu.Unlock()
				for i := 0; i < batch.Len() && proxy == s.Proxies[0].ID; i++ {
					_, id, _ := batch.Entry(i)
					s.ids[m.Number] = append(s.ids[m.Number], slices.Clone(id))
				}
				return tap.Delivered
			})
			return
		}
		log, err := os.Create(filepath.Join(m.Dir, "log"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { log.Close() })
		m.Options.Log = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		m.Options.Configure = func(c *node.Config) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer listener.Close()
			c.Metrics, s.metrics[m] = listener.Addr().String(), listener.Addr().String()
		}
	}})
	for range s.ids {
		s.must(s.joinAtLevel(devices, 2, tellingLevel).Start())
	}
	s.submit(sharpQuery)
	return s
}

func (s *seizure) saveMetrics(m *rig.Member) {
	request, err := http.NewRequestWithContext(s.ctx, http.MethodGet, "http://"+s.metrics[m]+"/metrics", nil)
	s.must(err)
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	s.must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if s.must(err); !bytes.Contains(text, []byte("manifest_version")) {
		s.t.Fatalf("the metrics are %q", text)
	}
	s.must(os.WriteFile(filepath.Join(m.Dir, "metrics"), text, 0o600))
}

func spellings(raw []byte) [][]byte {
	whole := raw[:len(raw)/3*3] // base64's last characters depend on what follows
	return [][]byte{raw, hex.AppendEncode(nil, raw), base64.StdEncoding.AppendEncode(nil, whole), []byte(strings.Trim(fmt.Sprintf("%d", raw), "[]"))}
}

// search returns, by file name, which secrets a server's files hold, for those
// with a reading or a message ID. Certificates name clients, and may.
func (s *seizure) search(m *rig.Member) map[string]string {
	if m.Node != nil {
		s.saveMetrics(m)
	}
	bits := math.Float64bits(tellingLevel)
	needles := map[string][][]byte{"reading": {
		fmt.Append(nil, tellingLevel)[:9], binary.BigEndian.AppendUint64(nil, bits), binary.LittleEndian.AppendUint64(nil, bits),
	}}
	for _, c := range s.Clients {
		key := []byte(c.ID)[len(c.ID)-32:]
		needles["client"] = slices.Concat(needles["client"], spellings(key), spellings([]byte(c.ID)), [][]byte{[]byte(c.ID.String())})
	}
	s.mu.Lock()
	for _, id := range slices.Concat(s.ids[:]...) {
		needles["message"] = append(needles["message"], spellings(id)...)
	}
	s.mu.Unlock()

	found := make(map[string]string)
	s.must(filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		data = append(data, entry.Name()...)
		var kinds []string
		for _, kind := range []string{"client", "message", "reading"} {
			if slices.ContainsFunc(needles[kind], func(needle []byte) bool { return bytes.Contains(data, needle) }) {
				kinds = append(kinds, kind)
			}
		}
		if held := strings.Join(kinds, "+"); held != "" && held != "client" {
			found[entry.Name()] = held
		}
		return err
	}))
	return found
}

// holdsOnly checks that message IDs are in one file with a suffix, or with "" in none, and nothing else is found.
func (s *seizure) holdsOnly(m *rig.Member, suffix string) {
	s.t.Helper()
	found := s.search(m)
	ok := len(found) == min(len(suffix), 1)
	for name, held := range found {
		ok = ok && held == "message" && strings.HasSuffix(name, suffix)
	}
	if !ok {
		s.t.Errorf("%s %d holds %v, want only message IDs in a file %q", m.Role, m.Number, found, suffix)
	}
}

func (s *seizure) openFile(suffix string) []byte {
	paths, err := filepath.Glob(filepath.Join(s.Proxies[0].Dir, "shares", "*"+suffix))
	if s.must(err); len(paths) != 1 {
		s.t.Fatalf("the proxy has %v, want one file %s", paths, suffix)
	}
	data, err := os.ReadFile(paths[0])
	s.must(err)
	return data
}

func TestSeizedServersHoldNoReadingAndNoClientBesideAMessage(t *testing.T) {
	t.Parallel()
	s := newSeizure(t, 10)
	first, second := s.Proxies[0], s.Proxies[1]
	s.reach(0, rig.Recorded, rig.Sent)
	s.holdsOnly(first, ".shares")
	s.holdsOnly(second, ".shares")
	s.holdsOnly(s.Aggregator, "")

	s.must(errors.Join(s.Aggregator.Stop(), second.Stop()))
	s.reach(0, rig.Sealed)
	s.holdsOnly(first, ".run")
	s.must(errors.Join(s.Aggregator.Start(), s.Clock.Walk(s.ctx, s.Clock.Now().Add(time.Minute), 4)))
	s.holdsOnly(s.Aggregator, ".run1")

	s.must(second.Start())
	s.run(1)
	expect(t, s.windows(2)[0], estimate.StatusOK, 0, 20, 0)
	for _, m := range []*rig.Member{first, second, s.Aggregator} {
		s.holdsOnly(m, "")
		s.must(m.Stop())
		s.holdsOnly(m, "")
	}

	id, client := s.ids[0][3], s.Clients[0].ID
	first.Options.Log.Debug("planted", "from", client, "id", hex.EncodeToString(id))
	s.must(os.WriteFile(filepath.Join(first.Dir, "planted.db-wal"), slices.Concat([]byte(client), id), 0o600))
	readings, err := node.ReadConfig(s.Clients[0].Dir)
	s.must(err)
	s.must(os.CopyFS(filepath.Join(first.Dir, "planted"), os.DirFS(filepath.Dir(readings.Client.Database))))
	want := map[string]string{"log": "client+message", "planted.db-wal": "client+message", "readings.db": "reading"}
	if found := s.search(first); !maps.Equal(found, want) {
		t.Errorf("of what was planted the search found %v, want %v", found, want)
	}
}

// rankCorrelation is Spearman's ρ between the order of ids and their order in
// data. Under a random shuffle its standard deviation is 1/√(n−1).
func rankCorrelation(t *testing.T, ids [][]byte, data []byte) float64 {
	at := make([]int, len(ids))
	for i, id := range ids {
		if at[i] = bytes.Index(data, id); at[i] < 0 {
			t.Fatalf("message %d is not on disk", i)
		}
	}
	sorted, squares, n := slices.Sorted(slices.Values(at)), 0.0, float64(len(ids))
	for i, position := range at {
		rank, _ := slices.BinarySearch(sorted, position)
		squares += float64((rank - i) * (rank - i))
	}
	return 1 - 6*squares/(n*(n*n-1))
}

func TestAProxysFilesPairNoSlotWithAMessageByOrder(t *testing.T) {
	t.Parallel()
	const devices, header = 300, 56
	s, limit := newSeizure(t, devices), 6/math.Sqrt(devices-1)
	var bitmaps [2][]byte
	for n, last := range s.Clients {
		s.reach(n, rig.Recorded)
		s.must(last.Stop())
		s.reach(n, rig.Sent)
		s.must(errors.Join(last.Start(), s.Clock.Settle(s.ctx)))
		bitmaps[n] = s.openFile(".slots")[header:]
		for _, ids := range s.ids {
			ids = ids[n*devices:][:devices]
			if rho := rankCorrelation(t, ids, s.openFile(".shares")); math.Abs(rho) > limit {
				t.Errorf("the order on disk follows the slots with ρ = %.2f, beyond %.2f", rho, limit)
			}
			if rho := rankCorrelation(t, ids, slices.Concat(ids...)); rho <= limit {
				t.Errorf("a file in order of slot passed, with ρ = %.2f", rho)
			}
		}
		s.reach(n, rig.Sealed)
	}
	if len(bitmaps[0]) == 0 || !bytes.Equal(bitmaps[0], bitmaps[1]) {
		t.Errorf("the slots depend on which gateway came first:\n%x\n%x", bitmaps[0], bitmaps[1])
	}
}
