package node_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"privapprox/node"
	"privapprox/protocol/query"
	"privapprox/roles/analyst"
	"privapprox/roles/client/readings"
)

// A program embeds a client: it joins once, starts the node and stores readings.
func Example_embeddedClient() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	root := value(os.MkdirTemp("", "example"))
	defer os.RemoveAll(root)
	invite, stop := loopbackFleet(root)
	defer stop()

	dir := filepath.Join(root, "device")
	value(node.Join(dir, invite, node.JoinOptions{}))
	device := value(node.Start(dir, silent))
	defer device.Close()
	succeed(readings.Append(ctx, filepath.Join(dir, "readings.db"),
		readings.Reading{Time: time.Now(), Numbers: map[string]float64{"celsius": 21.5}}))

	// Elsewhere, an analyst asks. The answer is randomized, so only its arrival is certain.
	asker := value(node.OpenAnalyst(filepath.Join(root, "fleet"), silent))
	defer asker.Close()
	value(asker.Submit(ctx, value(query.Parse("warmth.toml", []byte(`
		name     = "warmth"
		sql      = "SELECT avg(celsius) FROM readings"
		every    = "1s"
		duration = "20s"
		lookback = "1m"
		buckets  = ["(-inf, 18)", "[18, inf)"]`)))))
	for window, err := range asker.Watch(ctx, "warmth", analyst.WatchOptions{}) {
		if succeed(err); window.Answers > 0 {
			fmt.Printf("%s: %d answer at ε = %.1f\n", window.Name, window.Answers, window.Privacy.Epsilon)
			break
		}
	}
	// Output: warmth: 1 answer at ε = 2.0
}

var silent = node.Options{Log: slog.New(slog.DiscardHandler)}

// loopbackFleet runs an aggregator and two proxies, and returns a client's invite.
func loopbackFleet(root string) (invite string, stop func()) {
	dirs := []string{filepath.Join(root, "fleet")}
	succeed(node.Init(dirs[0], node.InitOptions{Name: "example", Listen: loopbackAddress(), MinBatch: 1}, silent))
	owner := value(node.OpenOwner(dirs[0], silent))
	defer owner.Close()
	for _, operator := range []string{"north", "south"} {
		dir := filepath.Join(root, operator)
		invite := value(owner.Invite(node.InviteOptions{Role: node.RoleProxy}))
		joined := value(node.Join(dir, invite, node.JoinOptions{Operator: operator, Listen: loopbackAddress()}))
		_, _, err := owner.Add(joined.Request)
		succeed(err)
		dirs = append(dirs, dir)
	}
	var nodes []*node.Node
	for _, dir := range dirs {
		nodes = append(nodes, value(node.Start(dir, silent)))
	}
	return value(owner.Invite(node.InviteOptions{Role: node.RoleClient})), func() {
		for _, n := range nodes {
			succeed(n.Close())
		}
	}
}

func loopbackAddress() []string {
	listener := value(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return []string{fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", listener.Addr().(*net.TCPAddr).Port)}
}

func succeed(err error) {
	if err != nil {
		panic(err)
	}
}

func value[T any](v T, err error) T {
	succeed(err)
	return v
}
