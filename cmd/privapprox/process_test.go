package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// patience only turns a hang into a failure.
const patience = 90 * time.Second

// shell runs commands as separate processes in a temporary folder. TestMain
// has put this build on the PATH as privapprox.
type shell struct {
	t   *testing.T
	dir string
}

func newShell(t *testing.T) *shell { return &shell{t, t.TempDir()} }

func (s *shell) path(name string) string { return filepath.Join(s.dir, name) }

func (s *shell) write(name, content string) {
	s.t.Helper()
	if err := os.WriteFile(s.path(name), []byte(content), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

// process is a command that has been started. The test's end kills it.
type process struct {
	t              *testing.T
	command        *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

type output struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buffer.String()
}

// start runs a line of bash. A simple command takes bash's place, so a signal
// reaches it directly.
func (s *shell) start(format string, args ...any) *process {
	s.t.Helper()
	p := &process{t: s.t, command: exec.Command("bash", "-euo", "pipefail", "-c", fmt.Sprintf(format, args...)), exited: make(chan struct{})}
	p.command.Dir, p.command.Stdout, p.command.Stderr = s.dir, &p.stdout, &p.stderr
	p.command.Env = append(os.Environ(), "XDG_STATE_HOME="+s.path("state"))
	p.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := p.command.Start(); err != nil {
		s.t.Fatal(err)
	}
	go func() { _ = p.command.Wait(); close(p.exited) }()
	s.t.Cleanup(func() {
		select {
		case <-p.exited:
		default:
			p.signal(syscall.SIGKILL)
			<-p.exited
		}
		// A node that died by itself is often why a test waited in vain.
		if s.t.Failed() && !p.command.ProcessState.Success() {
			s.t.Log(p)
		}
	})
	return p
}

func (p *process) String() string {
	return fmt.Sprintf("$ %s\n%s%s", p.command.Args[len(p.command.Args)-1], &p.stdout, &p.stderr)
}

func (p *process) signal(signal syscall.Signal) { _ = syscall.Kill(-p.command.Process.Pid, signal) }

// wait fails the test unless the process exits with that code.
func (p *process) wait(code int) *process {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("still running:\n%s", p)
	}
	if got := p.command.ProcessState.ExitCode(); got != code {
		p.t.Fatalf("exit code %d, want %d:\n%s", got, code, p)
	}
	return p
}

// stop ends the process as a service manager would.
func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	p.wait(0)
}

// says waits until the process has written some text, to either stream.
func (p *process) says(text string) {
	p.t.Helper()
	eventually(p.t, func() error {
		if !strings.Contains(p.stdout.String()+p.stderr.String(), text) {
			return fmt.Errorf("no %q in:\n%s", text, p)
		}
		return nil
	})
}

// run runs a line that must succeed, and returns its standard output.
func (s *shell) run(format string, args ...any) string {
	s.t.Helper()
	return strings.TrimSpace(s.start(format, args...).wait(0).stdout.String())
}

// refuses runs a line that must exit with a code, and say why.
func (s *shell) refuses(code int, reason, line string) {
	s.t.Helper()
	if p := s.start("%s", line).wait(code); !strings.Contains(p.stderr.String(), reason) {
		s.t.Fatalf("no %q in:\n%s", reason, p)
	}
}

// eventually polls another process's state until check passes.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for err := check(); err != nil; err = check() {
		select {
		case <-ctx.Done():
			t.Fatal(err)
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// Ports lie below those of outgoing connections, and above the testnet's.
var lastPort = func() *atomic.Int32 { p := new(atomic.Int32); p.Store(rand.N[int32](2700)); return p }()

// freePort returns a loopback port that is free for both TCP and UDP.
func freePort(t *testing.T) int {
	t.Helper()
	for range 100 {
		port := 30000 + int(lastPort.Add(1))%2700
		address := fmt.Sprint("127.0.0.1:", port)
		if tcp, err := net.Listen("tcp", address); err == nil {
			udp, err := net.ListenPacket("udp", address)
			if err = errors.Join(err, tcp.Close()); err == nil && udp.Close() == nil {
				return port
			}
		}
	}
	t.Fatal("no free port")
	return 0
}

// servers makes the folders "aggregator" and "proxy1" to "proxy3" of a fleet
// on loopback, with more flags for init. It starts nothing.
func (s *shell) servers(initFlags string) {
	s.t.Helper()
	s.run("privapprox init --dir aggregator --name test --listen 127.0.0.1:%d %s", freePort(s.t), initFlags)
	for i := 1; i <= 3; i++ {
		s.run("privapprox invite --dir aggregator --role proxy | privapprox join - --dir proxy%d --operator op%[1]d --listen 127.0.0.1:%d |"+
			" privapprox fleet add - --dir aggregator", i, freePort(s.t))
	}
}

// client makes a client's folder. Its readings go in FOLDER/readings.db.
func (s *shell) client(folder string, devices int) {
	s.t.Helper()
	s.run("privapprox invite --dir aggregator --role client --devices %d | privapprox join - --dir %s", devices, folder)
}

// node runs the node of a folder.
func (s *shell) node(folder string) *process {
	s.t.Helper()
	return s.start("exec privapprox run --dir %s", folder)
}
