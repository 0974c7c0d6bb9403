package live

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// Each row shows as its value, with "p" after it if it is dated in the pause.
const marked = `value || iif(time = '2090-02-20T00:00:00.000Z', 'p', '')`

func (d *device) resume() { d.paused.Store(day.AddDate(0, 0, -9).UnixMilli()) }

// renewed waits until the session is one that began after the pause.
func (d *device) renewed(config Config) {
	d.t.Helper()
	session := config.MQTT[0].Broker + " " + config.MQTT[0].ClientID
	eventually(d.t, "true", func() string {
		after, err := d.receipts.beganAfter(session, time.UnixMilli(d.paused.Load()))
		return fmt.Sprint(after, err)
	})
	d.reports("<>")
}

func subscribed(t *testing.T) (*device, *broker, Config) {
	d := newDevice(t)
	b := newBroker(t, d.dir)
	b.start()
	config := meters("mqtt://"+b.plain, "m/+")
	config.MQTT[0].ClientID = "test"
	must(t, d.start(config))
	d.reports("<>")
	return d, b, config
}

func TestWhatABrokerHeldThroughAPauseIsDatedInIt(t *testing.T) {
	d, b, config := subscribed(t)
	b.publish("m/a", false, "1")
	d.holds(marked, "[1]")
	d.stop()
	// Mosquitto has 20 messages in flight, so most come after the reply to the subscription.
	b.publish("m/a", false, slices.Repeat([]string{"2"}, 100)...)
	b.publish("m/a", false, `{"value": 3, "time": "2090-02-28T00:00:00Z"}`)
	d.resume()
	must(t, d.start(config))
	held := "[1 " + strings.Repeat("2p ", 100) + "3"
	d.renewed(config)
	b.publish("m/a", false, "4")
	d.holds(marked, held+" 4]")

	// What the broker holds later is dated on arrival again.
	d.stop()
	b.publish("m/a", false, "5")
	must(t, d.start(config))
	d.holds(marked, held+" 4 5]")
}

func TestABusySourceGetsPastAPause(t *testing.T) {
	d, b, _ := subscribed(t)
	d.resume()
	eventually(t, "1p 1", func() string {
		b.publish("m/a", false, "1")
		time.Sleep(quiet / 10)
		return strings.ReplaceAll(d.values(marked, "readings"), " 1p", "")
	})
}
