package main

import (
	"math"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"testing"
	"time"

	"privapprox/protocol/wire"
)

// These fleets have two proxies, so that an answer needs every share.

func TestAKilledClientAnswersEachEpochOnce(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.begin()
	for _, step := range []struct {
		at       string
		recorded bool
	}{
		{"in (*Client).evaluate", false}, // sampled, with ε reserved
		{"after the SQL", false},
		{"in (*delivery).waitUntil", true},
		{"read " + string(wire.SharesProtocol), true}, // stored by a proxy, whose acknowledgement is lost
	} {
		t.Log("the client dies:", step.at)
		d.boot("client", step.at)
		d.nextEpoch()
		if step.recorded {
			d.evaluate()
		}
		d.dies("client")
		d.audit()
		d.boot("client", "")
		if !step.recorded {
			d.evaluate()
		}
		d.acknowledged()
		d.closed()
	}
	d.allWhole()
}

func TestAKilledProxyDeliversAllThatItAcknowledged(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.begin()

	t.Log("the proxy dies after storing, and again after acknowledging")
	d.boot("proxy1", "writing "+string(wire.SharesProtocol))
	d.nextEpoch()
	d.evaluate()
	d.dies("proxy1")
	d.boot("proxy1", "")
	d.acknowledged()
	if shares := d.status("proxy1").Proxy.Shares; shares[wire.Duplicate.String()] < drillDevices || shares[wire.Stored.String()] != 0 {
		t.Errorf("the shares sent again were not known: %v", shares)
	}
	d.kill("proxy1")

	t.Log("it dies after sealing, and again before it sees that the run has arrived")
	d.seal()
	for _, step := range []string{"writing ", "read "} {
		d.launch("proxy1", step+string(wire.RunsProtocol))
		d.dies("proxy1")
		d.run("ls proxy1/shares/*.run")
	}
	d.boot("proxy1", "")
	d.closed()

	t.Log("it dies after acknowledging, and is back before the seal")
	d.answerNextEpoch()
	d.boot("proxy1", "")
	d.closed()
	d.allWhole()
}

func TestAKilledProxyReleasesEachBatchOnce(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.beginWith("mode = 'summed'\n[budget]\nlatency = '1h'\nepsilon_per_day = 8.0\n")
	first, second := "proxy1", "proxy2"
	if d.status(first).ID > d.status(second).ID {
		first, second = second, first
	}
	for _, victim := range []struct {
		folder string
		steps  []string // from the seal to the sum
	}{
		{first, []string{"at reports/*.prepared", "in (*Proxy).sendList", "in (*Proxy).hearList", "at reports/*.[ph]a*", "at reports/*.half"}},
		{second, []string{"at reports/*.list", "in (*Proxy).hearList", "in (*Proxy).sendList", "at reports/*.half"}},
	} {
		proxy := victim.folder
		d.boot(proxy, "writing "+string(wire.ReportsProtocol))
		d.nextEpoch()
		d.evaluate()
		d.dies(proxy)
		d.boot(proxy, "")
		d.acknowledged()
		d.kill(proxy)
		d.seal()
		for _, step := range victim.steps {
			t.Log(proxy, "dies:", step)
			d.launch(proxy, step)
			d.dies(proxy)
		}
		d.boot(proxy, "")
		d.await(d.now.Add(time.Minute), "both halves", func() bool {
			halves, _ := filepath.Glob(d.path("proxy?/reports/*.half"))
			return len(halves) == 2
		})
		d.kill(proxy)
		d.setClock(d.at(d.query.Plan.Deadlines.Release))
		var sent []string
		for _, step := range []string{"writing " + string(wire.RunsProtocol), "after a half", ""} {
			life := d.launch(proxy, step)
			if step != "" {
				d.dies(proxy)
			} else {
				life.says("half ")
			}
			sent = append(sent, regexp.MustCompile("half .*").FindAllString(life.stdout.String(), -1)...)
		}
		if len(sent) < 2 || len(slices.Compact(slices.Clone(sent))) != 1 {
			t.Errorf("want one half, sent twice or more, got %q", sent)
		}
		d.closed()
	}
	for _, w := range d.windows() {
		// The noise on a bin has a deviation of 5.2, and passes 32 once in 10⁹.
		if w.Answers != drillDevices || w.Rejected+w.Incomplete != 0 || math.Abs(w.Buckets[1].Count-drillDevices) > 32 {
			t.Errorf("want %d answers and no loss, got %+v", drillDevices, w)
		}
	}
}

func TestAKilledAggregatorPublishesEachWindowOnce(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.begin()

	t.Log("the aggregator dies after storing a run, before acknowledging it")
	d.boot("aggregator", "writing "+string(wire.RunsProtocol))
	d.answerNextEpoch()
	d.kill("proxy2")
	d.seal()
	d.dies("aggregator")
	d.run("ls aggregator/runs/*.run1")

	t.Log("it dies after acknowledging the run, which the proxy deletes")
	d.boot("aggregator", "")
	d.await(d.now.Add(time.Minute), "the run", func() bool { return d.status("proxy1").Proxy.RunsDelivered > 0 })
	d.kill("aggregator")
	d.run("cp -a aggregator/runs kept")
	d.boot("aggregator", "")
	d.boot("proxy2", "")
	d.closed()

	t.Log("it dies after closing, and a run's deletion is undone")
	before := d.windows()
	d.kill("aggregator")
	d.run("cp -a kept/* aggregator/runs")
	d.boot("aggregator", "")
	if after := parseWindows(t, d.run("privapprox query watch q --json --windows 1 --dir aggregator")); !reflect.DeepEqual(after[0], before[0]) {
		t.Errorf("a published window changed from\n%+v to\n%+v", before[0], after[0])
	}
	d.answerNextEpoch()
	d.closed()
	d.allWhole()
}
