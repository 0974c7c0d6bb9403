package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// natsVariable makes the test binary a NATS server, and names its config file.
// natsProgramVariable names a nats-server program to run in its place.
const natsVariable, natsProgramVariable = "TEST_RUNS_NATS", "TEST_NATS_SERVER"

// serveNATS runs a server inside this process, until the test ends.
func serveNATS(t *testing.T, configFile string) {
	t.Helper()
	options, err := server.ProcessConfigFile(configFile)
	succeed(t, err)
	options.NoSigs = true
	s, err := server.NewServer(options)
	succeed(t, err)
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(patience) {
		t.Fatal("the NATS server did not start")
	}
}

// becameNATS runs a server until it is killed, if this process was started for that.
func becameNATS(t *testing.T) bool {
	configFile := os.Getenv(natsVariable)
	if configFile == "" {
		return false
	}
	serveNATS(t, configFile)
	fmt.Println("Server is ready")
	time.Sleep(10 * patience) // so that it cannot outlive its test for ever
	return true
}

// natsCluster writes the configs of the servers "nats1" to "nats3", and returns their URL.
func (d *drill) natsCluster() string {
	var listen, routes []string
	for range 3 {
		listen, routes = append(listen, fmt.Sprint("127.0.0.1:", freePort(d.t))), append(routes, fmt.Sprint("127.0.0.1:", freePort(d.t)))
	}
	for i := range 3 {
		name := fmt.Sprint("nats", i+1)
		d.write(name+".conf", fmt.Sprintf("server_name: %s\nlisten: %s\njetstream { store_dir: %q }\ncluster {\nname: privapprox\nlisten: %s\nroutes: [nats://%s]\n}\n",
			name, listen[i], d.path(name), routes[i], strings.Join(routes, ", nats://")))
	}
	return "nats://" + strings.Join(listen, ",nats://")
}

func (d *drill) bootNATS(names ...string) {
	binary, err := os.Executable()
	succeed(d.t, err)
	for _, name := range names {
		if program := os.Getenv(natsProgramVariable); program != "" {
			d.nodes[name] = d.on(name, "%q -c %s.conf", program, name)
		} else {
			d.nodes[name] = d.on(name, "env TMPDIR=%q %s=%s.conf %q -test.run '^%s$'", d.dir, natsVariable, name, binary, d.t.Name())
		}
	}
	for _, name := range names {
		d.nodes[name].says("Server is ready")
	}
}

// selfSigned writes a certificate for loopback, and its key.
func (s *shell) selfSigned(certificateFile, keyFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	succeed(s.t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	succeed(s.t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	succeed(s.t, err)
	s.write(certificateFile, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})))
	s.write(keyFile, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}
