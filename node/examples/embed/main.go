// Command embed is a device's own program with a client inside. It stores a
// synthetic temperature every ten seconds, and answers the fleet's queries.
//
//	embed FOLDER < invite.txt    the first time
//	embed FOLDER                 from then on
package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"privapprox/node"
	"privapprox/roles/client/readings"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: embed FOLDER < invite.txt")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(dir string) error {
	if err := joinOnce(dir); err != nil {
		return err
	}
	config, err := node.ReadClientConfig(dir)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	device, err := node.Start(dir, node.Options{})
	if err != nil {
		return err
	}
	for tick := time.Tick(10 * time.Second); ; {
		reading := readings.Reading{Time: time.Now(), Numbers: map[string]float64{"celsius": 20 + rand.NormFloat64()}}
		if err := readings.Append(ctx, config.Client.Database, reading); err != nil {
			log.Print(err)
		}
		select {
		case <-tick:
		case <-ctx.Done():
			return device.Close()
		}
	}
}

// joinOnce takes the invite from standard input, since it is a secret and
// other users can see a command line.
func joinOnce(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, "config.toml")); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	invite, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	_, err = node.Join(dir, string(invite), node.JoinOptions{})
	return err
}
