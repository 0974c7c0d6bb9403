package main

import (
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"privapprox/roles/client/readings"
)

func TestDeviceScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata/device", Cmds: map[string]func(*testscript.TestScript, bool, []string){
		"exits": exits,
		"fits":  fits,
		// "load-readings CSV DATABASE"
		"load-readings": func(ts *testscript.TestScript, _ bool, args []string) {
			_, err := readings.Import(t.Context(), strings.NewReader(ts.ReadFile(args[0])), ts.MkAbs(args[1]), readings.ImportOptions{})
			ts.Check(err)
		},
	}})
}
