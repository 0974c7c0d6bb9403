package live

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/goleak"

	"privapprox/protocol"
	"privapprox/roles"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually polls until got returns a text that holds want. Its limit only turns a hang into a failure.
func eventually(t *testing.T, want string, got func() string) {
	t.Helper()
	for limit := time.Now().Add(time.Minute); !strings.Contains(got(), want); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatalf("got %s, want %s", got(), want)
		}
	}
}

// identity is all that the sources use of a host.
type identity struct{ host.Host }

func (identity) ID() peer.ID { return "test" }

// datedClock runs from a fixed day, far from the machine's. Its alarms are the
// machine's, so none comes due.
type datedClock struct{ roles.Clock }

var day = time.Date(2090, 3, 1, 0, 0, 0, 0, time.UTC)

func (c datedClock) Now() time.Time { return day.Add(c.Running()) }

type device struct {
	*Sources
	t   *testing.T
	dir string
	db  *sql.DB
	// paused is the last instant of the latest pause, in Unix milliseconds.
	paused atomic.Int64
}

func newDevice(t *testing.T) *device {
	t.Parallel()
	d := &device{t: t, dir: t.TempDir()}
	var err error
	d.db, err = sql.Open("sqlite3", filepath.Join(d.dir, "readings.db"))
	must(t, err)
	t.Cleanup(func() { d.stop(); _ = d.db.Close() })
	return d
}

func (d *device) start(config Config) (err error) {
	d.stop()
	config.Database = filepath.Join(d.dir, "readings.db")
	config.LastPaused = func() (last time.Time, _ error) {
		if ms := d.paused.Load(); ms != 0 {
			last = time.UnixMilli(ms)
		}
		return last, nil
	}
	d.Sources, err = Start(roles.Env{Host: identity{}, Clock: datedClock{roles.SystemClock()}, Dir: d.dir, Log: slog.New(slog.DiscardHandler)}, config)
	return err
}

func (d *device) stop() {
	if d.Sources != nil {
		must(d.t, d.Close())
		d.Sources = nil
	}
}

// values returns an expression of each row, as "[1 2]".
func (d *device) values(expression, table string) (text string) {
	if err := d.db.QueryRow(fmt.Sprintf(`SELECT '[' || coalesce(group_concat(%s, ' ' ORDER BY rowid), '') || ']' FROM %s`, expression, table)).Scan(&text); err != nil {
		return err.Error()
	}
	return text
}

func (d *device) holds(expression, want string) {
	d.t.Helper()
	eventually(d.t, want, func() string { return d.values(expression, "readings") })
}

var anyPort = Config{HTTP: &HTTP{Listen: "127.0.0.1:0"}}

func TestRetentionTouchesOnlyTheTablesOfLiveSources(t *testing.T) {
	d := newDevice(t)
	must(t, d.start(anyPort))
	d.stop()
	_, err := d.db.Exec(`ALTER TABLE readings ADD v;
		INSERT INTO readings VALUES ('2090-01-29T00:00:00.000Z', 31), ('2090-01-31T00:00:00.000Z', 29), ('2090-02-28T00:00:00.000Z', 1);
		CREATE TABLE other AS SELECT * FROM readings`)
	must(t, err)
	for _, step := range []struct {
		config Config
		want   string
	}{{Config{Retention: time.Hour}, "[31 29 1]"}, {anyPort, "[29 1]"}, {Config{HTTP: anyPort.HTTP, Retention: 48 * time.Hour}, "[1]"}} {
		must(t, d.start(step.config))
		d.holds("v", step.want)
	}
	if got := d.values("v", "other"); got != "[31 29 1]" {
		t.Errorf("the other table holds %s", got)
	}
}

// onDisk reports whether any file of the device holds these bytes.
func (d *device) onDisk(secret []byte) bool {
	files, err := filepath.Glob(filepath.Join(d.dir, "*.db*"))
	must(d.t, err)
	for _, file := range files {
		data, err := os.ReadFile(file)
		must(d.t, err)
		if bytes.Contains(data, secret) && filepath.Base(file) != "mosquitto.db" {
			return true
		}
	}
	return false
}

func TestRetentionLeavesNoCopyOnDisk(t *testing.T) {
	d := newDevice(t)
	b := newBroker(t, d.dir)
	b.start()
	must(t, d.start(meters("mqtt://"+b.plain, "m/+")))
	d.reports("<>")
	payload := strings.Repeat(`{"note": "away from home"}`, 2000)
	b.publish("m/a", false, payload, `{"note": "kept", "time": "2090-03-01T12:00:00Z"}`)
	d.holds("note", "kept]")
	digest := sha256.Sum256([]byte("m/a\x00" + payload))
	found := func() [3]bool {
		return [3]bool{d.onDisk([]byte("away from home")), d.onDisk(digest[:]), d.onDisk([]byte("kept"))}
	}
	if got := found(); got != [3]bool{true, true, true} {
		t.Fatalf("before the sweep, the reading, its digest and a later reading are on disk: %v", got)
	}
	d.sweep(day.Add(time.Hour))
	if got := found(); got != [3]bool{false, false, true} {
		t.Errorf("after the sweep, the reading, its digest and a later reading are on disk: %v", got)
	}
}

func TestAForeignDatabaseIsRefused(t *testing.T) {
	d := newDevice(t)
	_, err := d.db.Exec(`CREATE TABLE readings (time, v); INSERT INTO readings VALUES ('2001-01-01T00:00:00.000Z', 1)`)
	must(t, err)
	if err := d.start(anyPort); !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), "set database to a new file") {
		t.Errorf("got %v", err)
	}
	d.holds("v", "[1]")
}

func TestAGatewayNeedsADevice(t *testing.T) {
	if err := newDevice(t).start(Config{Gateway: true, HTTP: anyPort.HTTP}); err == nil || !strings.Contains(err.Error(), "device_field") {
		t.Errorf("got %v", err)
	}
}

func TestListedColumnsExistBeforeAnyReading(t *testing.T) {
	d := newDevice(t)
	mapping := Mapping{DeviceField: "meter", Columns: []string{"Meter", "time", "kwh", "alarm"}}
	must(t, d.start(Config{Gateway: true, HTTP: &HTTP{Listen: "127.0.0.1:0", Mapping: mapping}}))
	if got := d.values("name", "(SELECT cid AS rowid, name FROM pragma_table_info('readings'))"); got != "[time device kwh alarm]" {
		t.Errorf("the columns are %s", got)
	}
}
