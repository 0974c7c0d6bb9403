package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"privapprox/node"
	"privapprox/protocol/estimate"
	"privapprox/protocol/wire"
)

// smallDisk moves a folder to a file system of its own, until the test ends.
func (d *drill) smallDisk(folder string) {
	d.run("mv %s %[1]s.before && mkdir %[1]s", folder)
	if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=4m,mode=700", "tmpfs", d.path(folder)).CombinedOutput(); err != nil {
		needsRoot(d.t, fmt.Errorf("cannot mount a tmpfs, which needs root on Linux: %w: %s", err, out))
	}
	d.t.Cleanup(func() { succeed(d.t, syscall.Unmount(d.path(folder), 0)) })
	d.run("cp -a %s.before/. %[1]s", folder)
}

func (d *drill) fill(folder string) (free func()) {
	path := d.path(folder + "/filler")
	if err := os.WriteFile(path, make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatalf("the disk is not full: %v", err)
	}
	return func() { succeed(d.t, os.Remove(path)) }
}

func (d *drill) isBroken(folder, cause string) {
	d.t.Helper()
	if s := d.status(folder); s.State != node.Broken || !strings.Contains(s.Reason, cause) {
		d.t.Errorf("%s is %s (%s), want broken for %q", folder, s.State, s.Reason, cause)
	}
}

// isWell leaves the clock as it is, so a state that only time would mend fails.
func (d *drill) isWell(folder string) {
	d.t.Helper()
	eventually(d.t, func() error {
		if s := d.status(folder); s.State == node.Broken {
			return fmt.Errorf("%s is broken: %s", folder, s.Reason)
		}
		return nil
	})
}

func TestAFullDiskAcknowledgesNothingAndRecovers(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 3)
	for _, folder := range []string{"client", "proxy1", "aggregator"} {
		d.smallDisk(folder)
	}
	d.begin()
	stored := func() int64 { return d.status("proxy1").Proxy.Shares[wire.Stored.String()] }

	free := d.fill("proxy1")
	d.answerNextEpoch()
	d.nodes["proxy1"].says("no space left on device")
	d.isBroken("proxy1", "is full")
	if stored() != 0 {
		t.Errorf("a full proxy acknowledged %d shares", stored())
	}
	d.closed()
	free()
	d.isWell("proxy1")

	free = d.fill("client")
	d.isBroken("client", "is full")
	d.nextEpoch()
	d.evaluate()
	d.nodes["client"].says("cannot record the answers, so none is sent: database or disk is full")
	d.closed()
	if sent := d.audit(); sent != drillDevices {
		t.Errorf("%d answers have left the client, want only the first epoch's", sent)
	}
	free()
	d.isWell("client")

	d.answerNextEpoch()
	if stored() == 0 {
		t.Error("the proxy takes no shares now that it has room")
	}
	free = d.fill("aggregator")
	d.seal()
	d.nodes["aggregator"].says("cannot store runs")
	for _, proxy := range d.folders[2:] {
		d.nodes[proxy].says("no space left on device")
	}
	d.isBroken("aggregator", "is full")
	free()
	d.closed()
	d.isWell("aggregator")

	windows := d.windows()
	d.whole(windows[0])
	d.whole(windows[2])
	if windows[1].Answers != 0 {
		t.Errorf("a client that could not charge them sent %d answers", windows[1].Answers)
	}
	d.audit()
}

func TestADamagedRunDoesNotHoldUpItsQuery(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 3)
	d.begin()
	awaitFiles := func(pattern string, n int) (files []string) {
		d.await(d.now.Add(20*time.Second), pattern, func() bool { files, _ = filepath.Glob(d.path(pattern)); return len(files) == n })
		return files
	}
	for _, damage := range []string{"truncate -s -1 %q", "rm %q", "dd if=/dev/zero of=%q bs=200 count=1 conv=notrunc"} {
		d.answerNextEpoch()
		d.kill("proxy3") // so that the epoch stays open
		d.seal()
		d.run(damage, awaitFiles("aggregator/runs/*.run1", 2)[0])
		awaitFiles("proxy[12]/shares/*", 0)
		d.boot("proxy3", "")
		d.closed()
		awaitFiles("aggregator/runs/*.run1", 0)
	}
	d.nodes["aggregator"].says("a stored run is damaged")

	d.answerNextEpoch()
	d.kill("aggregator")
	d.seal()
	run := awaitFiles("proxy1/shares/*.run", 1)[0]
	d.run("truncate -s -1 %q", run)
	d.boot("aggregator", "")
	d.closed()
	d.nodes["proxy1"].says(filepath.Base(run) + ": the file is damaged")

	d.answerNextEpoch()
	d.closed()
	windows := d.windows()
	for i, w := range windows[:4] {
		if w.Incomplete == 0 || w.Answers+w.Incomplete != drillDevices || i < 3 && w.Status != estimate.StatusDegraded {
			t.Errorf("window %d hides its loss: %+v", i, w)
		}
	}
	d.whole(windows[4])
}

func TestADamagedOrMissingDatabaseStopsItsNode(t *testing.T) {
	if becameNode(t) {
		return
	}
	t.Parallel()
	d := newDrill(newShell(t), 2)
	d.begin()
	for _, folder := range d.folders {
		d.kill(folder)
	}
	const overwrite = "yes | head -c 8192 >%s || true"
	for file, reason := range map[string]string{"client/client.db": "answers nothing", "aggregator/aggregator.db": "restore it from a backup"} {
		for _, damage := range []string{overwrite, "truncate -s 0 %s", "rm %s"} {
			d.run("rm -f %s-wal %[1]s-shm; "+fmt.Sprintf(damage, file), file)
			d.refuses(1, reason, "privapprox run --dir "+filepath.Dir(file))
		}
	}
	d.run("rm -f proxy1/certificates.db-*; "+overwrite, "proxy1/certificates.db")
	d.refuses(1, "certificates.db", "privapprox run --dir proxy1")
}
