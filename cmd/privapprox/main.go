// Command privapprox runs private stream analytics on a fleet of devices.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"privapprox/cmd/privapprox/internal/display"
	"privapprox/protocol"
)

// Exit codes.
const (
	exitDone    = 0
	exitFailed  = 1
	exitInvalid = 2
)

func main() { os.Exit(run()) }

func run() int {
	// quic-go would print this advice in a format of its own, on every start.
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	// A closed pipe must come back as an error, so that commands clean up.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	root := newRoot()
	root.SetOut(display.NewOutput(os.Stdout))
	root.SetErr(display.NewOutput(os.Stderr))
	command, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil, errors.Is(err, syscall.EPIPE):
		return exitDone
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		err = errors.New("interrupted")
	case !root.started:
		err = protocol.Invalidf("%w\nSee %q.", err, command.CommandPath()+" --help")
	}
	fmt.Fprintln(root.ErrOrStderr(), "privapprox:", err)
	if errors.Is(err, protocol.ErrInvalid) {
		return exitInvalid
	}
	return exitFailed
}
