package live

import (
	"strings"
	"sync/atomic"
	"testing"
)

func meters(broker string, topics ...string) Config {
	return Config{MQTT: []MQTT{{Broker: broker, Topics: topics, DeviceLevel: 2, Username: "me", PasswordFile: "password"}}}
}

// reports waits for a problem, or with "<>" for none.
func (d *device) reports(problem string) {
	d.t.Helper()
	eventually(d.t, problem, func() string { return "<" + d.Status()[0].Problem + ">" })
}

func TestEachMessageCountsOnceThroughRestarts(t *testing.T) {
	d := newDevice(t)
	b := newBroker(t, d.dir)
	config := meters("mqtt://"+b.plain, "m/+/kwh", "m/07/#")
	must(t, d.start(config))
	d.reports("cannot reach")
	b.start()
	d.reports("<>")
	b.publish("m/07/kwh", true, "1")
	b.publish("m/08/other", false, "99")
	b.publish("m/07/kwh", false, "2", "unavailable", strings.Repeat("0", maxMessage+1), "2")
	d.holds("device || '=' || value", "[07=1 07=2 07=2]")
	if status := d.Status()[0]; status.Refused != 2 || !strings.Contains(status.Refusal, "limit") {
		t.Errorf("%+v", status)
	}

	b.stop()
	d.reports("the broker")
	b.start()
	d.reports("<>") // and the retained 1 is sent again
	b.publish("m/07/kwh", false, `{"value": 3}`)
	d.holds("value", "[1 2 2 3]")

	d.stop()
	b.publish("m/07/kwh", false, "4")
	must(t, d.start(meters("mqtt://"+b.plain, "m/07/kwh")))
	d.reports("<>") // and the wider subscription is gone
	b.publish("m/07/kwh", false, "5", "6")
	d.holds("value", "[1 2 2 3 4 5 6]")
}

func TestARedeliveredMessageIsNotANewReading(t *testing.T) {
	d := newDevice(t)
	b := newBroker(t, d.dir)
	b.start()
	var deaf atomic.Bool
	config := meters("mqtt://"+b.relay(&deaf), "m/+")
	must(t, d.start(config))
	d.reports("<>")
	deaf.Store(true)
	b.publish("m/a", false, "1", "1", "2")
	d.holds("value", "[1 1 2]")
	d.stop()
	// As after a crash between the last message's receipt and its row.
	_, err := d.db.Exec(`DELETE FROM readings WHERE value = 2`)
	must(t, err)

	deaf.Store(false)
	must(t, d.start(config))
	b.publish("m/a", false, "1", "3")
	d.holds("value", "[1 1 2 1 3]")
}

func TestTLSAndPasswords(t *testing.T) {
	d := newDevice(t)
	b := newBroker(t, d.dir)
	b.start()
	for _, c := range []struct {
		change func(*MQTT)
		want   string
	}{
		{func(m *MQTT) { m.CAFile = "" }, "unknown authority"},
		{func(m *MQTT) { m.CertFile, m.KeyFile = "", "" }, "refused the connection"},
		{func(m *MQTT) { m.PasswordFile, m.Password = "", "wrong" }, "not Authorized"},
		{func(*MQTT) {}, "<>"},
	} {
		config := meters("mqtts://"+b.secure, "m/+")
		m := &config.MQTT[0]
		m.CAFile, m.CertFile, m.KeyFile = "cert.pem", "cert.pem", "key.pem"
		c.change(m)
		must(t, d.start(config))
		d.reports(c.want)
	}
	b.publish("m/a", false, "0.5")
	d.holds("value", "[0.5]")
}
