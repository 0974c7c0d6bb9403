package main

import (
	"errors"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"privapprox": main}) }

// TestScripts runs the transcripts in testdata.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", Cmds: map[string]func(*testscript.TestScript, bool, []string){
		"exits": exits,
		"fits":  fits,
	}})
}

// exits is "exits CODE COMMAND ARG...".
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := 0
	var failure *exec.ExitError
	if err := ts.Exec(args[1], args[2:]...); errors.As(err, &failure) {
		code = failure.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(code) != args[0] {
		ts.Fatalf("exit code %d, want %s", code, args[0])
	}
}

// fits is "fits FILE": no line is over 80 columns, or has a terminal code.
func fits(ts *testscript.TestScript, _ bool, args []string) {
	for line := range strings.SplitSeq(ts.ReadFile(args[0]), "\n") {
		if utf8.RuneCountInString(line) > 80 || strings.ContainsAny(line, "\x1b\r") {
			ts.Fatalf("this line does not suit a pipe or 80 columns: %q", line)
		}
	}
}

func TestEveryCommandShowsAnExample(t *testing.T) {
	for queue := newRoot().Commands(); len(queue) > 0; queue = queue[1:] {
		command := queue[0]
		if queue = append(queue, command.Commands()...); !strings.Contains(command.Example, command.CommandPath()) {
			t.Errorf("the help of %q has no example of it", command.CommandPath())
		}
	}
}
