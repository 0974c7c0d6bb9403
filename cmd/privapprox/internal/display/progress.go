package display

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// Progress keeps one line up to date on a terminal. Anywhere else it prints a
// line now and then. It is safe for concurrent use.
type Progress struct {
	w        io.Writer
	terminal bool

	mu      sync.Mutex
	shown   string
	printed time.Time
}

const quietProgress = 5 * time.Second

// NewProgress returns a progress line on w.
func NewProgress(w io.Writer) *Progress {
	if output, ok := w.(Output); ok {
		w = output.file // redrawing takes an escape, so Show cleans the text
	}
	return &Progress{w: w, terminal: IsTerminal(w) && os.Getenv("TERM") != "dumb"}
}

// IsTerminal reports whether a reader or a writer is a terminal.
func IsTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Show replaces the line.
func (p *Progress) Show(text string) {
	text = Clean(text)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.terminal {
		p.draw(text)
	} else if time.Since(p.printed) >= quietProgress {
		p.printed = time.Now()
		fmt.Fprintln(p.w, text)
	}
}

// Clear takes the line away.
func (p *Progress) Clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.draw("")
}

// Aside takes the line away while write writes to the same terminal.
func (p *Progress) Aside(write func() error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.draw(p.shown)
	p.draw("")
	return write()
}

func (p *Progress) draw(text string) {
	if text != p.shown {
		p.shown = text
		fmt.Fprint(p.w, "\r\x1b[K", text)
	}
}
