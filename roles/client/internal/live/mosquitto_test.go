package live

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
)

// broker is a real Mosquitto that wants a password, and on its second port TLS
// with a client certificate too. Its files are in the device's folder.
type broker struct {
	t             *testing.T
	dir, program  string
	plain, secure string
	process       *exec.Cmd
	publisher     paho.Client
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return listener
}

func newBroker(t *testing.T, dir string) *broker {
	program, err := exec.LookPath("mosquitto")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/mosquitto")
	}
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip("needs Mosquitto: ", err)
	}
	must(t, err)
	write := func(name string, data []byte) { must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600)) }
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: day, IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = "test"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	write("cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
	write("key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	write("password", []byte("secret\r\n"))
	must(t, exec.Command("mosquitto_passwd", "-c", "-b", filepath.Join(dir, "users"), "me", "secret").Run())
	self, err := user.Current()
	must(t, err)
	plain, secure := listen(t), listen(t)
	defer plain.Close()
	defer secure.Close()
	write("mosquitto.conf", fmt.Appendf(nil, "user %s\npersistence true\npassword_file users\nallow_duplicate_messages true\nset_tcp_nodelay true\nlistener %d 127.0.0.1\n"+
		"listener %d 127.0.0.1\ncafile cert.pem\ncertfile cert.pem\nkeyfile key.pem\nrequire_certificate true\n",
		self.Username, plain.Addr().(*net.TCPAddr).Port, secure.Addr().(*net.TCPAddr).Port))
	b := &broker{t: t, dir: dir, program: program, plain: plain.Addr().String(), secure: secure.Addr().String()}
	t.Cleanup(b.stop)
	return b
}

func (b *broker) start() {
	b.process = exec.Command(b.program, "-c", "mosquitto.conf")
	b.process.Dir = b.dir
	must(b.t, b.process.Start())
	b.publisher = paho.NewClient(paho.NewClientOptions().AddBroker("tcp://" + b.plain).SetUsername("me").SetPassword("secret").SetAutoReconnect(false))
	eventually(b.t, "<nil>", func() string { return fmt.Sprint(await(b.t.Context(), b.publisher.Connect())) })
}

func (b *broker) stop() {
	if b.process != nil {
		b.publisher.Disconnect(1000)
		_ = b.process.Process.Signal(syscall.SIGTERM)
		_, b.process = b.process.Wait(), nil
	}
}

func (b *broker) publish(topic string, retain bool, payloads ...string) {
	for _, payload := range payloads {
		must(b.t, await(b.t.Context(), b.publisher.Publish(topic, 1, retain, payload)))
	}
}

// relay leads to the broker. While deaf is set, it loses what the client sends.
func (b *broker) relay(deaf *atomic.Bool) string {
	listener := listen(b.t)
	var all sync.WaitGroup
	b.t.Cleanup(func() { _ = listener.Close(); b.stop(); all.Wait() })
	all.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := net.DialTimeout("tcp", b.plain, time.Minute)
			if err != nil {
				_ = client.Close()
				continue
			}
			all.Go(func() { _, _ = io.Copy(client, server); _ = client.Close() })
			all.Go(func() {
				defer server.Close()
				buffer, lost := make([]byte, 4096), false
				for n, err := client.Read(buffer); err == nil; n, err = client.Read(buffer) {
					if lost = lost || deaf.Load(); !lost {
						_, _ = server.Write(buffer[:n])
					}
				}
			})
		}
	})
	return listener.Addr().String()
}
