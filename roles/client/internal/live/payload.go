package live

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"privapprox/protocol"
	"privapprox/roles/client/internal/intake/record"
	"privapprox/roles/client/internal/timestamp"
)

const (
	maxName = 128 // bytes in a column's name or a device's ID
	// maxValues bounds the memory of one decoded payload.
	maxValues = 250_000
	// maxAhead keeps a wrong clock from making rows that outlive the retention time.
	maxAhead = 24 * time.Hour
)

type row struct {
	line   int64
	at     time.Time
	device string
	fields []record.Field
}

// envelope is what is known of a payload from outside it.
type envelope struct {
	arrived time.Time
	// since is how long ago that is, for a message that is redelivered or backdated.
	since time.Duration
	// device and column come from a topic, and may be empty.
	device, column string
	// unit is that of line protocol's timestamps. Zero tells it from their size.
	unit time.Duration
}

// mapper turns payloads into rows. Its errors quote no value.
type mapper struct {
	Mapping
	zone      *time.Location
	hasDevice bool
}

func newMapper(m Mapping, deviceInTopic bool) (*mapper, error) {
	zone, err := time.LoadLocation(m.Timezone)
	return &mapper{m, zone, deviceInTopic || m.DeviceField != ""}, err
}

func validName(name string) bool {
	return name != "" && len(name) <= maxName && !strings.ContainsRune(name, 0) && utf8.ValidString(name)
}

func reserved(name string) bool {
	return slices.Contains([]string{"time", "device", "_rowid_"}, strings.ToLower(name))
}

var (
	bareNumber    = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$`)
	telegrafBatch = regexp.MustCompile(`^\s*\{\s*"metrics"\s*:\s*\[`)
)

// rows returns all of a payload's rows, or an error and none.
func (m *mapper) rows(payload []byte, e envelope) ([]row, error) {
	if !utf8.Valid(payload) {
		return nil, protocol.Invalidf("the payload is not UTF-8 text; send JSON, line protocol or a number")
	}
	payload = bytes.TrimPrefix(payload, []byte("\ufeff"))
	text := bytes.TrimSpace(payload)
	if number := bytes.Trim(text, `"`); bareNumber.Match(number) {
		return m.bare(string(number), e)
	}
	var next func() (*record.Record, error)
	if bytes.HasPrefix(text, []byte("{")) || bytes.HasPrefix(text, []byte("[")) {
		next = record.NewJSON(bytes.NewReader(unwrapBatch(payload))).Next
		e.unit = 0
	} else {
		next = record.NewLineProtocol(bytes.NewReader(payload)).Next
	}
	var rows []row
	for values := 0; ; {
		r, err := next()
		if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		}
		if values += 1 + len(r.Fields); values > maxValues {
			return nil, &record.Error{Line: r.Line, Message: fmt.Sprintf("the payload has more than %d values, "+
				"which is the limit; send smaller batches", maxValues)}
		}
		unwrapMetric(r.Fields)
		mapped, err := m.row(r.Fields, e)
		if err != nil {
			return nil, &record.Error{Line: r.Line, Message: err.Error()}
		}
		mapped.line = r.Line
		if len(mapped.fields) > 0 {
			rows = append(rows, mapped)
		}
	}
}

func (m *mapper) bare(number string, e envelope) ([]row, error) {
	field := record.Field{Name: cmp.Or(e.column, m.ValueColumn, "value")}
	var err error
	if field.Value, err = strconv.ParseInt(number, 10, 64); err != nil {
		field.Value, err = strconv.ParseFloat(number, 64)
	}
	switch {
	case err != nil:
		return nil, protocol.Invalidf("the number is too large")
	case !m.keeps(field.Name):
		return nil, nil
	case !validName(field.Name) || reserved(field.Name):
		return nil, protocol.Invalidf("the topic's value_level cannot name a column; narrow topics, or list columns")
	case m.hasDevice && !validName(e.device):
		return nil, protocol.Invalidf("a bare number has no device; name one in the topic with device_level, or send JSON")
	}
	return []row{{1, e.arrived, e.device, []record.Field{field}}}, nil
}

// unwrapBatch turns Telegraf's {"metrics":[…]} into its array, on the same lines.
func unwrapBatch(payload []byte) []byte {
	head := telegrafBatch.Find(payload)
	rest, closed := bytes.CutSuffix(bytes.TrimSpace(payload[len(head):]), []byte("}"))
	if head == nil || !closed || !bytes.HasSuffix(bytes.TrimSpace(rest), []byte("]")) || !bytes.Contains(rest, []byte(`"fields"`)) {
		return payload
	}
	return slices.Concat(bytes.Repeat([]byte("\n"), bytes.Count(head, []byte("\n"))),
		payload[len(head)-1:bytes.LastIndexByte(payload, '}')])
}

// unwrapMetric gives a Telegraf metric in JSON the names that it has in line protocol.
func unwrapMetric(fields []record.Field) {
	if find(fields, "name") < 0 || !slices.ContainsFunc(fields, func(f record.Field) bool { return strings.HasPrefix(f.Name, "fields_") }) {
		return
	}
	for i, f := range fields {
		if group, name, ok := strings.Cut(f.Name, "_"); ok && (group == "fields" || group == "tags") {
			fields[i].Name = name
		} else if f.Name == "name" {
			fields[i].Name = "measurement"
		}
	}
}

func find(fields []record.Field, name string) int {
	return slices.IndexFunc(fields, func(f record.Field) bool { return name != "" && f.Value != nil && strings.EqualFold(f.Name, name) })
}

func (m *mapper) keeps(name string) bool {
	return len(m.Columns) == 0 || slices.ContainsFunc(m.Columns, func(c string) bool { return strings.EqualFold(c, name) })
}

func (m *mapper) row(fields []record.Field, e envelope) (r row, err error) {
	r = row{at: e.arrived, device: e.device}
	deviceAt, timeAt := find(fields, m.DeviceField), find(fields, cmp.Or(m.TimeField, "time"))
	if timeAt < 0 && m.TimeField == "" {
		timeAt = find(fields, "timestamp")
	}
	seen := make(map[string]bool, len(fields))
	for i, f := range fields {
		// A stray "device" is dropped: under another name the SQL could read it.
		if i == deviceAt || i == timeAt || f.Value == nil || reserved(f.Name) || !m.keeps(f.Name) {
			continue
		}
		if !validName(f.Name) {
			return r, fmt.Errorf("a field's name is empty, holds a NUL or is over %d bytes; "+
				"rename it, or list the others in columns", maxName)
		}
		key := strings.ToLower(f.Name)
		if seen[key] {
			return r, fmt.Errorf("two fields are named %q; rename one", f.Name)
		}
		seen[key] = true
		r.fields = append(r.fields, f)
	}
	if len(r.fields) == 0 {
		return r, nil
	}
	if deviceAt >= 0 {
		r.device = fmt.Sprint(fields[deviceAt].Value)
	}
	switch {
	case m.hasDevice && !validName(r.device):
		return r, fmt.Errorf("the reading needs a device ID of 1 to %d bytes in %s", maxName, cmp.Or(m.DeviceField, "its topic"))
	case timeAt < 0 && m.TimeField != "":
		return r, fmt.Errorf("the reading has no field %q, which time_field names", m.TimeField)
	case timeAt >= 0 && !m.ArrivalTime:
		r.at, err = m.time(fields[timeAt], e)
	}
	return r, err
}

func (m *mapper) time(f record.Field, e envelope) (at time.Time, err error) {
	if n, ok := f.Value.(int64); ok && e.unit > 0 && f.Name == "time" {
		if limit := math.MaxInt64 / int64(e.unit); n > limit || n < -limit {
			return at, errors.New("the timestamp is out of range; check the precision")
		}
		at = time.Unix(0, n*int64(e.unit))
	} else if at, err = timestamp.Parse(f.Value, m.zone); err != nil {
		return at, fmt.Errorf("field %q is not a time; send RFC 3339 or Unix time, or set arrival_time", f.Name)
	}
	if at.After(e.arrived.Add(e.since+maxAhead)) || at.Year() < 2000 {
		return at, errors.New("the time is before 2000 or over a day ahead; check the sender's clock and precision, or set arrival_time")
	}
	return at, nil
}
