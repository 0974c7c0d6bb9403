package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/estimate"
)

// usesCluster waits until an aggregator can use its cluster, if it has one.
func (d *drill) usesCluster(folder string) {
	d.t.Helper()
	eventually(d.t, func() error {
		if c := d.status(folder).Aggregator.Cluster; c != nil && c.Problem != "" {
			return fmt.Errorf("%s: %s", folder, c.Problem)
		}
		return nil
	})
}

// published waits for the window of the present epoch, from whichever aggregator.
func (d *drill) published() {
	d.t.Helper()
	// The limit is short of the close time-out, and leaves the creeping clock room for many retries.
	d.await(d.now.Add(2*time.Minute), "the window", func() bool {
		return strings.Count(d.watch.stdout.String(), "\n") > int(d.epoch-d.query.NextEpoch)
	})
}

func TestClusterLosesAndDoublesNothing(t *testing.T) {
	if becameNode(t) || becameNATS(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 3)
	url := d.natsCluster()
	d.bootNATS("nats1", "nats2", "nats3")
	d.run(`printf 'close_timeout = "30m"\n[aggregator.nats]\nurl = "%s"\n' >> aggregator/config.toml`, url)
	for _, folder := range []string{"aggregator2", "aggregator3"} {
		d.run("privapprox invite --dir aggregator --role aggregator | privapprox join --dir %s --listen /ip4/127.0.0.1/tcp/%d --nats %s |"+
			" privapprox fleet add --dir aggregator", folder, freePort(t), url)
		d.run(`sed -i 's/^# close_timeout.*/close_timeout = "30m"/' %s/config.toml`, folder)
		d.folders = append(d.folders, folder)
	}
	d.setClock(time.Now().UTC())
	d.begin()
	for _, folder := range []string{"aggregator2", "aggregator3"} {
		d.await(d.now, folder+" to learn the query", func() bool { return len(d.status(folder).Aggregator.Queries) == 1 })
	}

	// Two runs are acknowledged and the third is held back, so the epoch is open at the kill.
	d.answerNextEpoch()
	d.kill("proxy3")
	d.seal()
	d.await(d.now.Add(time.Minute), "two runs", func() bool {
		return d.status("proxy1").Proxy.RunsDelivered > 0 && d.status("proxy2").Proxy.RunsDelivered > 0
	})
	d.kill("nats1")
	d.kill("aggregator")
	d.boot("proxy3", "")
	d.published()

	d.kill("nats2")
	d.kill("nats3")
	d.answerNextEpoch()
	d.seal()
	d.await(d.now.Add(time.Minute), "the proxies to keep their runs", func() bool {
		return d.status("proxy1").Proxy.RunsWaiting > 0 && d.status("proxy2").Proxy.RunsWaiting > 0 &&
			d.status("proxy3").Proxy.RunsWaiting > 0 && d.status("aggregator2").State == node.Broken
	})
	d.bootNATS("nats1", "nats2", "nats3")
	d.boot("aggregator", "")
	d.published()
	d.allWhole()

	// Only the restarted aggregator is left to serve what the others published.
	d.kill("aggregator2")
	d.kill("aggregator3")
	d.historyMatchesWatch()
}

func (d *drill) historyMatchesWatch() {
	d.t.Helper()
	eventually(d.t, func() error {
		history := d.run("privapprox query history q --step 1h --json --dir aggregator || true")
		same := func(a, b estimate.Window) bool {
			return a.Start.Equal(b.Start) && a.Answers == b.Answers && math.Abs(a.Buckets[1].Count-b.Buckets[1].Count) < 1e-6
		}
		if !slices.EqualFunc(parseWindows(d.t, history), d.windows(), same) {
			return fmt.Errorf("the history is\n%s\nbut the analyst saw\n%s", history, &d.watch.stdout)
		}
		return nil
	})
}

func TestMigrationKeepsHistoryOverTLSWithAPassword(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.selfSigned("aggregator/ca.pem", "nats.key")
	address := fmt.Sprint("127.0.0.1:", freePort(t))
	d.write("nats.conf", fmt.Sprintf("listen: %s\njetstream { store_dir: %q }\ntls { cert_file: %q, key_file: %q, timeout: 30 }\n"+
		"authorization { user: fleet, password: sesame, timeout: 30 }\n", address, d.path("nats"), d.path("aggregator/ca.pem"), d.path("nats.key")))
	serveNATS(t, d.path("nats.conf"))
	d.begin()
	d.answerNextEpoch()
	d.closed()
	d.answerNextEpoch()

	migrate := "privapprox cluster migrate --dir aggregator --nats tls://" + address
	d.refuses(1, "running from aggregator already", migrate)
	d.kill("aggregator")
	d.run(`printf '[aggregator.nats]\nca = "ca.pem"\nuser = "fleet"\npassword_file = "password"\n' >> aggregator/config.toml`)
	before := d.run("cat aggregator/config.toml")
	d.write("aggregator/password", "wrong\n")
	d.refuses(1, "uthorization", migrate)
	if after := d.run("cat aggregator/config.toml"); after != before {
		t.Fatalf("a failed migration changed the config to:\n%s", after)
	}
	d.write("aggregator/password", "sesame\n")
	if done := d.run("%s --json", migrate); done != `{"queries":1,"epochs":1}` {
		t.Errorf("migrated %s", done)
	}
	d.run("%s", migrate)
	if rest := d.run("grep -v '^url = ' aggregator/config.toml"); rest != before {
		t.Errorf("the rest of the config became:\n%s", rest)
	}

	d.boot("aggregator", "")
	d.usesCluster("aggregator")
	d.closed()
	d.allWhole()
	d.historyMatchesWatch()
	d.run("privapprox status --dir aggregator | grep 'Replicas *1 of 1'")
	d.run("(privapprox doctor --dir aggregator || true) | grep 'ok *cluster *connected'")
}

func TestClusterMistakesAreRefusedWithoutShowingAPassword(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.run("privapprox init --dir first --name test --listen 127.0.0.1:%d && privapprox invite --dir first --role aggregator > invite", freePort(t))
	join := fmt.Sprintf("privapprox join --dir second --listen 127.0.0.1:%d < invite", freePort(t))
	s.refuses(2, "give --nats URL", join)
	if p := s.start("%s --nats nats://fleet:sesame@127.0.0.1:port", join).wait(2); strings.Contains(p.stderr.String(), "sesame") {
		t.Errorf("the password is shown:\n%s", p)
	}
	s.run("%s --nats nats://fleet:sesame@127.0.0.1:%d", join, freePort(t))
	s.refuses(2, "migrate", "privapprox fleet add --dir first < second/request.txt")
	s.refuses(2, "only aggregator", `privapprox fleet revoke --dir first "$(privapprox status --dir first | awk '$1 == "ID" {print $2}')"`)

	second := s.node("second")
	var shown string
	eventually(t, func() error {
		if shown = s.run("privapprox status --dir second; privapprox doctor --dir second 2>&1 || true"); !strings.Contains(shown, "broken: cannot use the NATS") {
			return fmt.Errorf("NATS is down, but the status is:\n%s", shown)
		}
		return nil
	})
	second.stop()
	if shown += second.stderr.String(); strings.Contains(shown, "sesame") {
		t.Errorf("the password is shown:\n%s", shown)
	}
	s.run("echo 'replicas = 9' >> second/config.toml")
	s.refuses(2, "config.toml:"+s.run("wc -l < second/config.toml")+": replicas", "privapprox run --dir second")
}
