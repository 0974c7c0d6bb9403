package main

import (
	"encoding/csv"
	"strings"
	"syscall"
	"testing"
)

func TestAQueryFromSubmitToStop(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.servers("--max-epsilon-per-answer 1 --max-epsilon-per-day 1e6")
	for _, folder := range []string{"aggregator", "proxy1", "proxy2", "proxy3"} {
		s.node(folder)
	}
	const query = "privapprox query --dir aggregator "
	eventually(t, func() error {
		list := s.start(query + "list")
		if <-list.exited; !list.command.ProcessState.Success() {
			return syscall.ECONNREFUSED
		}
		return nil
	})
	s.write("q.toml", "name = 'q'\nsql = 'SELECT 1'\nevery = '2s'\nbuckets = ['[0, 1]', '(1, 2]']\n")
	submit := s.start(query + "submit q.toml").wait(0)
	submit.says("The first result is due in")
	submit.says("suggested policy will refuse")
	s.refuses(2, "is running", query+"submit q.toml")
	s.refuses(2, `no query "p"`, query+"watch p")

	follower, interrupted := s.start("exec "+query+"watch q --json"), s.start("exec "+query+"watch q")
	two := s.run(query + "watch q --windows 2 --csv")
	if rows, err := csv.NewReader(strings.NewReader(two)).ReadAll(); err != nil || len(rows) != 3 || rows[2][3] != "too_few" {
		t.Fatalf("want a header and two rows of too_few (%v):\n%s", err, two)
	}
	interrupted.says("Too few")
	interrupted.signal(syscall.SIGINT)
	interrupted.wait(0)

	s.run(query + "stop q")
	followed := strings.TrimSpace(follower.wait(0).stdout.String())
	all := s.run(query + "watch q --json")
	if strings.Count(all, "too_few") < 2 || followed == "" || !strings.HasSuffix(all, followed) {
		t.Errorf("an ended query showed\n%s\nbut while it ran\n%s", all, followed)
	}
	if first := s.run(query + "watch q --json --windows 1"); first != strings.Split(all, "\n")[0] {
		t.Errorf("%s is not the first window of\n%s", first, all)
	}
	s.start(query + "list").wait(0).says("stopped")
}
