package main

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol"
	"privapprox/protocol/estimate"
	"privapprox/protocol/query"
	"privapprox/protocol/wire"
	"privapprox/roles/client"
)

const drillDevices = 60

// drill is a fleet of mortal processes: an aggregator, proxies and a gateway.
// The test moves their clock, so no deadline depends on the machine's speed.
type drill struct {
	*shell
	folders []string
	hosts   map[string]*namespace // by folder; none for loopback
	nodes   map[string]*process
	clients []*process // every life of the gateway
	watch   *process
	now     time.Time
	query   wire.QueryStatus
	epoch   query.Epoch
	// delivered is what the gateway's present life should have had acknowledged.
	delivered int64
}

// newDrill makes the folders. The servers listen on loopback, or at the
// addresses given: the aggregator's, then one for each proxy.
func newDrill(s *shell, proxies int, addresses ...string) *drill {
	t, d := s.t, &drill{shell: s, folders: []string{"aggregator", "client"}, nodes: make(map[string]*process)}
	for len(addresses) <= proxies {
		// Over TCP a killed peer is noticed at once; QUIC would wait in real time.
		addresses = append(addresses, fmt.Sprint("/ip4/127.0.0.1/tcp/", freePort(t)))
	}
	succeed(t, node.Init(s.path("aggregator"), node.InitOptions{Name: "test", Listen: addresses[:1], MinBatch: 2}, node.Options{}))
	owner, err := node.OpenOwner(s.path("aggregator"), node.Options{})
	succeed(t, err)
	defer owner.Close()
	join := func(folder string, invitation node.InviteOptions, options node.JoinOptions) *node.Joined {
		invite, err := owner.Invite(invitation)
		succeed(t, err)
		joined, err := node.Join(s.path(folder), invite, options)
		succeed(t, err)
		return joined
	}
	for i := 1; i <= proxies; i++ {
		folder := fmt.Sprint("proxy", i)
		_, _, err := owner.Add(join(folder, node.InviteOptions{Role: node.RoleProxy}, node.JoinOptions{Operator: folder, Listen: addresses[i : i+1]}).Request)
		succeed(t, err)
		d.folders = append(d.folders, folder)
	}
	s.meters("readings.db", drillDevices)
	join("client", node.InviteOptions{Role: node.RoleClient, Devices: drillDevices},
		node.JoinOptions{Database: s.path("readings.db"), AllowSummed: true})
	d.setClock(time.Now().UTC())
	return d
}

func (d *drill) setClock(to time.Time) {
	if to.After(d.now) {
		d.now = to
		succeed(d.t, os.Symlink(to.Format(time.RFC3339Nano), d.path("clock.next")))
		succeed(d.t, os.Rename(d.path("clock.next"), d.path("clock")))
	}
}

// on starts a command on the host of a folder.
func (d *drill) on(folder, format string, args ...any) *process {
	if host := d.hosts[folder]; host != nil {
		return host.start(format, args...)
	}
	return d.start("exec "+format, args...)
}

func (d *drill) boot(folder, step string) { d.launch(folder, step).says("the node is up") }

// launch starts a node that dies at a step, if one is given. It kills the one before.
func (d *drill) launch(folder, step string) *process {
	d.kill(folder)
	binary, err := os.Executable()
	succeed(d.t, err)
	test, _, _ := strings.Cut(d.t.Name(), "/")
	p := d.on(folder, "env TMPDIR=%q %s=%s %s=%q %q -test.run '^%s$'", d.dir, folderVariable, folder, stepVariable, step, binary, test)
	if d.nodes[folder] = p; folder == "client" {
		d.clients, d.delivered = append(d.clients, p), 0
	}
	return p
}

func (d *drill) kill(folder string) {
	if p := d.nodes[folder]; p != nil {
		select {
		case <-p.exited:
		default:
			p.signal(syscall.SIGKILL)
			<-p.exited
		}
	}
}

// dies waits for a node to reach its step.
func (d *drill) dies(folder string) {
	d.t.Helper()
	p := d.nodes[folder]
	d.await(d.now.Add(10*time.Second), folder+" to die", func() bool {
		select {
		case <-p.exited:
			return true
		default:
			return false
		}
	})
	if signal := p.command.ProcessState.Sys().(syscall.WaitStatus).Signal(); signal != syscall.SIGKILL {
		d.t.Fatalf("ended by %v:\n%s", signal, p)
	}
}

// begin starts every node, and an hourly query whose answer is always 1.
func (d *drill) begin() {
	d.beginWith("[budget]\nlatency = '1h'\n[parameters]\nmechanism = 'subset'\nepsilon = 3.0\ns = 1.0\n")
}

// beginWith is begin with the rest of the query's file.
func (d *drill) beginWith(rest string) {
	d.boot("aggregator", "")
	d.usesCluster("aggregator")
	d.write("q.toml", "name = 'q'\nsql = 'SELECT count(*) + 1 FROM readings'\nevery = '1h'\nduration = '20h'\nbuckets = ['[0, 0]', '[1, inf)']\n"+rest)
	d.on("aggregator", "privapprox query submit q.toml --dir aggregator").wait(0)
	d.await(d.now, "the query", func() bool { return len(d.status("aggregator").Aggregator.Queries) == 1 })
	d.query = d.status("aggregator").Aggregator.Queries[0]
	d.epoch = d.query.NextEpoch - 1
	d.watch = d.on("aggregator", "privapprox query watch q --json --dir aggregator")
	for _, folder := range append(d.folders[2:], "client") {
		d.boot(folder, "")
	}
	d.watch.says("q")
}

func (d *drill) status(folder string) *node.Status {
	d.t.Helper()
	status, err := node.ReadStatus(d.t.Context(), d.path(folder))
	succeed(d.t, err)
	return status
}

func (d *drill) at(deadline protocol.Duration) time.Time {
	return d.query.Query.End(d.epoch).Add(deadline.Std())
}

// await lets the clock creep on for retries, but never as far as limit.
func (d *drill) await(limit time.Time, what string, done func() bool) {
	d.t.Helper()
	eventually(d.t, func() error {
		if done() {
			return nil
		}
		d.setClock(d.now.Add(min(200*time.Millisecond, limit.Sub(d.now)/100)))
		return fmt.Errorf("waited in vain for %s, at %s", what, d.now)
	})
}

// nextEpoch moves to the end of the next epoch, and waits for the fleet to be ready.
func (d *drill) nextEpoch() {
	d.t.Helper()
	d.epoch++
	d.setClock(d.at(0).Add(-time.Minute))
	d.await(d.at(0), "the client to reach its proxies", func() bool {
		status := d.status("client").Client
		for _, link := range status.Proxies {
			if !link.Connected {
				return false
			}
		}
		return len(status.Queries) == 1
	})
	d.setClock(d.at(d.query.Plan.Deadlines.Evaluate))
}

// evaluate waits for the SQL, and moves on to when every share is due.
func (d *drill) evaluate() {
	d.t.Helper()
	done := "SQL done at " + d.now.Format("2006-01-02T15")
	d.await(d.at(d.query.Plan.Deadlines.SendFrom), "the SQL", func() bool { return strings.Contains(d.nodes["client"].stdout.String(), done) })
	d.setClock(d.at(d.query.Plan.Deadlines.SendUntil))
}

// acknowledged waits until every answer of the epoch has been.
func (d *drill) acknowledged() {
	d.t.Helper()
	d.delivered += drillDevices
	d.await(d.at(d.query.Plan.Deadlines.Seal), "acknowledgements", func() bool { return d.status("client").Client.Delivered == d.delivered })
}

func (d *drill) answerNextEpoch() {
	d.t.Helper()
	d.nextEpoch()
	d.evaluate()
	d.acknowledged()
}

func (d *drill) seal() { d.setClock(d.at(d.query.Plan.Deadlines.Seal)) }

// closed waits for the epoch to close, which no time-out is left to bring about.
func (d *drill) closed() {
	d.t.Helper()
	d.seal()
	d.await(d.now.Add(30*time.Second), "the epoch to close", func() bool { return d.status("aggregator").Aggregator.Queries[0].NextEpoch > d.epoch })
}

// windows returns one for each epoch so far.
func (d *drill) windows() []estimate.Window {
	d.t.Helper()
	want := int(d.epoch-d.query.NextEpoch) + 1
	eventually(d.t, func() error {
		if strings.Count(d.watch.stdout.String(), "\n") < want {
			return fmt.Errorf("want %d windows:\n%s", want, d.watch)
		}
		return nil
	})
	windows := parseWindows(d.t, d.watch.stdout.String())
	if len(windows) != want {
		d.t.Fatalf("want %d windows:\n%s", want, d.watch)
	}
	return windows
}

// whole fails unless a window counts every device once.
func (d *drill) whole(w estimate.Window) {
	d.t.Helper()
	if w.Status != estimate.StatusOK || w.Answers != drillDevices || w.Rejected+w.Incomplete != 0 {
		d.t.Fatalf("want %d answers and no loss, got %+v", drillDevices, w)
	}
	// Each answer is kept with a chance of 0.91, and failing needs half of them changed: under 1 in 10¹⁵.
	if b := w.Buckets[1]; math.Abs(b.Count-drillDevices) > 28 {
		d.t.Errorf("the count is %.1f ± %.1f, but the truth is %d", b.Count, b.CountError, drillDevices)
	}
}

func (d *drill) allWhole() {
	d.t.Helper()
	for _, w := range d.windows() {
		d.whole(w)
	}
	if sent := d.audit(); sent != int(d.epoch-d.query.NextEpoch+1)*drillDevices {
		d.t.Errorf("saw %d answers leave the client in %d epochs", sent, d.epoch-d.query.NextEpoch+1)
	}
}

// audit returns how many answers have left the client. It fails if a device has
// sent two for one epoch, or if the ledger shows less.
func (d *drill) audit() int {
	d.t.Helper()
	ids, epochs := make(map[string]string), make(map[string]bool)
	for _, life := range d.clients {
		for line := range strings.Lines(life.stdout.String()) {
			if f := strings.Fields(line); len(f) == 3 && f[0] == "sent" {
				if ids[f[1]] = cmp.Or(ids[f[1]], f[2]); ids[f[1]] != f[2] {
					d.t.Fatalf("epoch/slot %s was randomized twice", f[1])
				}
				epochs[strings.Split(f[1], "/")[0]] = true
			}
		}
	}
	ledger, err := client.ReadLedger(d.path("client"), "")
	succeed(d.t, err)
	var charged int64
	for _, q := range ledger.Queries {
		charged += q.Answers
	}
	if charged < int64(len(ids)) || ledger.EpsilonSpent < float64(len(epochs))*d.query.Epsilon-1e-6 {
		d.t.Fatalf("%d answers were sent in %d epochs, but the ledger is %+v", len(ids), len(epochs), ledger)
	}
	return len(ids)
}

// needsRoot skips a test that lacks the rights, or in CI fails it.
func needsRoot(t *testing.T, reason error) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
