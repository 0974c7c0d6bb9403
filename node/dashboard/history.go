package dashboard

import (
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"net/http"
	"time"

	"privapprox/protocol"
	"privapprox/protocol/wire"
	"privapprox/roles/analyst"
)

const maxPoints = 5000

func historyRequest(r *http.Request, status *wire.QueryStatus) (h wire.History, err error) {
	values := r.URL.Query()
	q := status.Query
	for name, into := range map[string]*time.Time{"from": &h.From, "to": &h.To} {
		if text := values.Get(name); text != "" {
			if *into, err = time.Parse(time.RFC3339, text); err != nil {
				return h, protocol.Invalidf("%s is not a time like 2026-01-12T08:00:00Z", name)
			}
		}
	}
	h.By = values.Get("by")
	h.Timezone = values.Get("timezone")
	if text := values.Get("step"); text != "" {
		if h.Step, err = protocol.ParseDuration(text); err != nil {
			return h, protocol.Invalidf("step: %w", err)
		}
		return h, nil
	}
	points, err := wholeNumber(r, "points", 1, maxPoints)
	if err != nil || points == 0 {
		return h, err
	}
	from, until := status.Plan.First, status.NextEpoch
	if !h.From.IsZero() && q.EpochAt(h.From) > from {
		from = q.EpochAt(h.From)
	} else {
		h.From = time.Time{} // steps then start with the query, and none is spent before it
	}
	if !h.To.IsZero() {
		until = min(until, q.EpochAt(h.To))
	}
	h.Step = protocol.Duration(max((int64(until-from)+points-1)/points, 1)) * q.Every
	return h, nil
}

// history streams its reply, since a year of windows can be hundreds of megabytes.
func (a *api) history(w http.ResponseWriter, r *http.Request) error {
	status, _, err := a.Analyst.Describe(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	h, err := historyRequest(r, status)
	if err != nil {
		return err
	}
	out := &download{w: w, r: r, name: status.Name + ".json", contentType: "application/json", head: `{"windows":[`}
	asCSV := r.URL.Query().Get("format") == "csv"
	table := analyst.CSV{Query: status.Query, Profile: h.By != ""}
	if asCSV {
		out.name = status.Name + ".csv"
		out.contentType = "text/csv; charset=utf-8"
		out.head = table.Header()
	} else if format := r.URL.Query().Get("format"); format != "" && format != "json" {
		return protocol.Invalidf("format must be json or csv")
	}

	notes := []string{}
	addNote := func(note string) { notes = append(notes, note) }
	separator := ""
	for window, err := range a.Analyst.ExplainedHistory(r.Context(), status.ID.String(), h, addNote) {
		if err == nil {
			err = a.annotate(r.Context(), window)
		}
		if err != nil {
			return out.fail(err)
		}
		if asCSV {
			out.write(table.Rows(window))
			continue
		}
		data, err := json.Marshal(window)
		if err != nil {
			return out.fail(err)
		}
		out.write(separator + string(data))
		separator = ","
	}
	tail := ""
	if !asCSV {
		data, _ := json.Marshal(notes) // strings always encode
		tail = fmt.Sprintf("],\"notes\":%s}\n", data)
	}
	out.write(tail)
	return nil
}

// download holds its headers back until there is something to send, so that an
// early error still gets its status.
type download struct {
	w                       http.ResponseWriter
	r                       *http.Request
	name, contentType, head string
	begun                   bool
}

func (d *download) write(text string) {
	if !d.begun {
		d.begun = true
		text = d.head + text
		d.w.Header().Set("Content-Type", d.contentType)
		if d.r.URL.Query().Has("download") {
			d.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": d.name}))
		}
	}
	_ = http.NewResponseController(d.w).SetWriteDeadline(time.Now().Add(writeTime))
	if _, err := io.WriteString(d.w, text); err != nil {
		panic(http.ErrAbortHandler)
	}
}

// fail breaks the connection once the reply has begun: a part must not pass for the whole.
func (d *download) fail(err error) error {
	if d.begun {
		panic(http.ErrAbortHandler)
	}
	return err
}
