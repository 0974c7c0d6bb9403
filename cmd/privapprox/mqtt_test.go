package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	paho "github.com/eclipse/paho.mqtt.golang"

	"privapprox/protocol/estimate"
)

func TestMQTTReadingsReachAWindowAcrossABrokerRestart(t *testing.T) {
	t.Parallel()
	mosquitto, err := exec.LookPath("mosquitto")
	if err != nil {
		mosquitto, err = exec.LookPath("/usr/sbin/mosquitto")
	}
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip("needs Mosquitto: ", err)
	}
	succeed(t, err)
	const devices = 40
	s, port := newShell(t), freePort(t)
	s.servers("--min-batch 10 --max-epsilon-per-answer 12 --max-epsilon-per-day 1e6")
	s.client("gateway", devices)
	s.run(`printf '[[client.mqtt]]\nbroker = "mqtt://127.0.0.1:%d"\ntopics = ["meters/+/kwh"]\ndevice_level = 2\nvalue_level = 3\n' >>gateway/config.toml`, port)
	s.write("mosquitto.conf", fmt.Sprintf("listener %d 127.0.0.1\nallow_anonymous true\n", port))
	publish := func(kwh string, retain bool) {
		publisher := paho.NewClient(paho.NewClientOptions().AddBroker(fmt.Sprint("tcp://127.0.0.1:", port)))
		eventually(t, func() error { token := publisher.Connect(); token.Wait(); return token.Error() })
		defer publisher.Disconnect(1000)
		for device := range devices {
			token := publisher.Publish(fmt.Sprintf("meters/house%03d/kwh", device), 1, retain, kwh)
			token.Wait()
			succeed(t, token.Error())
		}
	}
	for _, folder := range []string{"aggregator", "proxy1", "proxy2", "proxy3"} {
		s.node(folder)
	}
	gateway := s.node("gateway")
	s.statusShows("gateway", "not working: cannot reach the broker")
	s.doctorFinds(1, "gateway", "cannot reach the broker")
	subscribed := func() error {
		if status := s.run("privapprox status --dir gateway"); strings.Contains(status, "not working") {
			return fmt.Errorf("not subscribed:\n%s", status)
		}
		return nil
	}

	broker := s.start("exec %s -c mosquitto.conf", mosquitto)
	eventually(t, subscribed)
	publish("1", true)
	s.statusShows("gateway", "40 readings into readings")
	broker.stop()
	s.statusShows("gateway", "not working")
	s.start("exec %s -c mosquitto.conf", mosquitto)
	eventually(t, subscribed)
	publish("10", false)

	s.write("q.toml", "name = 'q'\nsql = 'SELECT sum(kwh) FROM readings'\nevery = '2s'\nlookback = '10m'\n"+
		"buckets = ['[0, 11)', '[11, 11]', '(11, inf)']\n[budget]\nepsilon = 12\n")
	s.run("privapprox query submit q.toml --dir aggregator")
	watch := s.start("exec privapprox query watch q --json --dir aggregator")
	eventually(t, func() error {
		for line := range strings.Lines(watch.stdout.String()) {
			// At ε = 12 about one answer in 50,000 is false.
			var w estimate.Window
			if json.Unmarshal([]byte(line), &w) == nil && w.Answers == devices && w.Buckets[1].Fraction > 0.99 {
				return nil
			}
		}
		return fmt.Errorf("no window has both readings of every device:\n%s", watch)
	})
	if gateway.stop(); strings.Contains(gateway.stderr.String(), "house") {
		t.Errorf("the log names a device:\n%s", gateway)
	}
}
