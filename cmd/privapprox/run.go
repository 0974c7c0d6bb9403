package main

import (
	"context"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/spf13/cobra"

	"privapprox/node"
	"privapprox/protocol"
)

// drainLimit is how long a stopping node waits for what is under way.
const drainLimit = 5 * time.Second

func runCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "run",
		Short: "Run the node of a state folder",
		Long: `Run a client, proxy or aggregator in the foreground. It may start before its
peers. On SIGTERM or Ctrl-C it finishes what is under way, and exits with 0.`,
		Example: "  privapprox run --dir proxy --metrics 127.0.0.1:9464",
		Args:    cobra.NoArgs,
	}
	dir := dirFlag(command)
	metrics := command.Flags().String("metrics", "", "serve /metrics and /healthz on `HOST:PORT`")
	listen := command.Flags().StringSlice("listen", nil, "listen on `HOST:PORT` instead of the config's address")
	command.RunE = func(command *cobra.Command, _ []string) error {
		config, err := node.ReadConfig(*dir)
		if err != nil {
			return err
		}
		if command.Flags().Changed("metrics") {
			config.Metrics = *metrics
		}
		if len(*listen) > 0 {
			if len(config.Listen) == 0 {
				return protocol.Invalidf("the role %s listens on nothing; leave out --listen and PRIVAPPROX_LISTEN", config.Role)
			}
			config.Listen = *listen
		}
		return runNode(command.Context(), *dir, config, nodeOptions(command))
	}
	return command
}

func runNode(ctx context.Context, dir string, config *node.Config, options node.Options) error {
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(messagesOnly{options.Log.With("from", "libp2p").Handler()})
	}
	options.Configure = func(c *node.Config) { *c = *config }
	n, err := node.Start(dir, options)
	if err != nil {
		return err
	}
	log := options.Log.With("role", config.Role, "id", n.Host().ID())
	if len(config.Listen) > 0 {
		log = log.With("listen", config.Listen)
	}
	if config.Metrics != "" {
		log = log.With("metrics", config.Metrics)
	}
	log.Info("running", "version", buildVersion().Version)
	if config.Role == node.RoleClient {
		debug.FreeOSMemory() // start-up's garbage would otherwise stay resident for minutes
	}

	<-ctx.Done()
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainLimit)
	defer cancel()
	n.Drain(draining)
	if err := n.Close(); err != nil {
		return err
	}
	options.Log.Info("stopped")
	return nil
}

// messagesOnly logs errors without their attributes, which is where libp2p
// puts the addresses and IDs of clients.
type messagesOnly struct{ next slog.Handler }

func (messagesOnly) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelError
}
func (m messagesOnly) WithAttrs([]slog.Attr) slog.Handler { return m }
func (m messagesOnly) WithGroup(string) slog.Handler      { return m }

func (m messagesOnly) Handle(ctx context.Context, r slog.Record) error {
	return m.next.Handle(ctx, slog.NewRecord(r.Time, r.Level, r.Message, r.PC))
}
