package display

import (
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestOutputSpellsOutWhatATerminalActsOn(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "out"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	const text = "ε\t± \x1b]0;x\a\r\x7f\u009b\x9b\u202e\n"
	if n, err := io.WriteString(NewOutput(file), text); n != len(text) || err != nil {
		t.Fatal(n, err)
	}
	const want = "ε\t± " + `\u001b]0;x\u0007\u000d\u007f\u009b` + "\ufffd" + `\u202e` + "\n"
	if got, err := os.ReadFile(file.Name()); string(got) != want {
		t.Errorf("got %q, %v", got, err)
	}
}
