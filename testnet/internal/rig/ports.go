package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
)

// A node's port is in the manifest before the node listens, and must still be
// free after a restart. So it comes from below the range that systems hand to
// outgoing connections, and no two rigs of a process are given the same.
const (
	firstPort = 10000
	ports     = 20000
)

var (
	portOffset = rand.N(ports)
	portsGiven atomic.Int64
)

// freeAddress returns a loopback TCP address that nothing listens on.
func freeAddress() (address string, err error) {
	for range 100 {
		port := firstPort + (portOffset+int(portsGiven.Add(1)))%ports
		var listener net.Listener
		if listener, err = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port)); err == nil {
			return fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port), listener.Close()
		}
	}
	return "", fmt.Errorf("found no free port on loopback: %w", err)
}
