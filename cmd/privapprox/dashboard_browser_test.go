package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/proto"

	"privapprox/protocol/estimate"
)

// markup would make an element, and a console error, if the page took it for HTML.
const markup = `<img src=x onerror=alert(1)> & <b>low</b>`

func TestDashboardInABrowser(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	page := openBrowser(s)
	base := fmt.Sprint("http://127.0.0.1:", freePort(t))
	testnet := s.start("exec privapprox testnet --devices 150 --clients 2 --pace 500ms --dashboard %s", strings.TrimPrefix(base, "http://"))
	testnet.says(base)

	page.MustNavigate(base + "/#/new")
	before := page.MustElement(`[data-expected=fraction_error]`).MustText()
	page.enter("[name=window]", "45m")
	page.until(`() => {
		const input = document.querySelector("[name=window][aria-invalid=true]");
		return input?.ariaDescribedByElements[0].textContent.includes("multiple");
	}`)
	page.enter("[name=window]", "1h")
	page.until(`(before) => (document.querySelector("[data-expected=fraction_error]")?.textContent ?? before) !== before`, before)
	page.enter("[name=name]", "from-the-form")
	page.enter("[name=label]", markup)
	page.MustElement("#submit").MustClick()
	page.until(`() => location.hash.startsWith("#/query/")`)
	id := page.MustEval(`() => location.hash.slice("#/query/".length)`).Str()

	first := page.nextWindow(shownWindow{})
	second := page.nextWindow(first)
	if !strings.Contains(second.Rows[0]["text"], markup) || page.MustHas("[onerror]") {
		t.Errorf("the label is not shown as typed: %q", second.Rows[0]["text"])
	}

	page.MustElement("#stop").MustClick()
	page.MustElement("#confirm-stop").MustClick()
	page.until(`() => [...document.querySelectorAll("main .badge")].some((badge) => /stopped/i.test(badge.textContent))`)
	published := publishedWindows(t, base, id)
	for _, shown := range []shownWindow{first, second} {
		shown.compare(t, published)
	}

	page.fitsAPhone()
	page.submitSummed(base)
	page.readMean(base)
	page.MustElement(`nav a[href="#/queries"]`).MustClick()
	page.MustElement("[data-query]")
	page.fitsAPhone()

	page.MustElement(`nav a[href="#/fleet"]`).MustClick()
	page.until(`() => [...document.querySelectorAll("[data-proxy]")].filter((row) => row.textContent.includes("Connected")).length === 3`)
	page.fitsAPhone()
	if errors := page.errors.String(); errors != "" {
		t.Errorf("errors in the console:\n%s", errors)
	}
	testnet.stop()
}

// submitSummed turns the form's last draft into a summed mean by group, and reads its page.
func (p browserPage) submitSummed(base string) {
	p.MustNavigate(base + "/#/new")
	p.enter("[name=name]", "summed")
	p.MustElement("[name=mode]").MustSelect("Summed")
	p.MustElement("[name=answer]").MustSelect("A number")
	p.enter("[name=range]", "0, 8000000")
	p.enter("[name=sql]", "SELECT 1000000 * sum(kwh), 'a' AS kind FROM readings")
	p.enter("[name=unit]", "<b>mWh</b>")
	p.enter("[name=window]", "12h")
	p.enter("[name=quantiles]", "0.5")
	p.enter("[name='groups.by']", "kind")
	p.enter("[name='groups.values']", "a")
	p.until(`() => document.querySelector("[data-expected=epsilon_per_day]")?.textContent === "4" &&
		!document.querySelector("[name='budget.epsilon']").checkVisibility() &&
		document.querySelector("[data-expected=fraction_error]").textContent.endsWith(" <b>mWh</b>") &&
		/local ±.*summed ±/.test(document.querySelector(".plan-curve").ariaLabel)`)
	p.fitsAPhone()
	p.MustElement("#submit").MustClick()
	p.MustElement("[data-figure=mean]")
	if text := p.MustElement("#privacy").MustText(); !strings.Contains(text, "ε = 4 a day") || !strings.Contains(text, "proxies is honest") {
		p.t.Errorf("the privacy panel of a summed query says %q", text)
	}
}

// readMean checks that the dashboard opens on the newest query's answer, as the JSON has it.
func (p browserPage) readMean(base string) {
	id := p.MustEval(`() => location.hash.slice("#/query/".length)`).Str()
	p.MustElement("[data-figure=mean] [data-field=value]")
	p.MustElement(`nav a[href="#/"]`).MustClick()
	var shown struct {
		End          time.Time
		Value, Error string
	}
	reply := p.until(`() => {
		const [value, error] = [...document.querySelectorAll("[data-figure=mean] [data-field]")].map((node) => node.textContent);
		return document.querySelector("nav [aria-current]").hash === "#/" && value && document.querySelector("#profile canvas") &&
			document.querySelectorAll("[data-group]").length === 2 && {value, error, end: document.querySelector("[data-window-end]").dataset.windowEnd};
	}`)
	if err := json.Unmarshal([]byte(reply), &shown); err != nil {
		p.t.Fatal(err)
	}
	p.fitsAPhone()
	p.MustElement("#stop").MustClick()
	p.MustElement("#confirm-stop").MustClick()
	published := publishedWindows(p.t, base, id)
	i := slices.IndexFunc(published, func(w estimate.Window) bool { return w.End.Equal(shown.End) })
	if i < 0 || published[i].Mean.Value == nil {
		p.t.Fatalf("the page shows %+v, and no such mean was published", shown)
	}
	mean := published[i].Mean
	if !roundsTo(*mean.Value, shown.Value) || !roundsTo(*mean.Error, shown.Error) || !strings.HasSuffix(shown.Error, "<b>mWh</b>") {
		p.t.Errorf("the page shows %+v, and the JSON has %g ± %g", shown, *mean.Value, *mean.Error)
	}
}

// fitsAPhone checks that at 390 px nothing scrolls sideways, and that no figure has an exponent.
func (p browserPage) fitsAPhone() {
	p.t.Helper()
	p.MustSetViewport(390, 800, 1, false)
	p.until(`() => innerWidth === 390 &&
		[document.documentElement, ...document.querySelectorAll(".card, .table-scroll")].every((node) => node.scrollWidth <= node.clientWidth)`)
	text := p.MustEval(`() => document.querySelector("main").textContent`).Str()
	if bad := regexp.MustCompile(`\de[+-]\d|NaN|undefined|null`).FindString(text); bad != "" {
		p.t.Errorf("the page has %q in %q", bad, text)
	}
}

// browserPage is a tab of Chromium. Its Must methods fail the test.
type browserPage struct {
	*rod.Page
	t      *testing.T
	errors *output
}

func openBrowser(s *shell) browserPage {
	t := s.t
	if _, err := exec.LookPath("chromium"); err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip("chromium is not on the PATH")
	}
	flags := "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync" +
		" --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --window-size=1280,1000 --remote-debugging-port=0"
	if os.Geteuid() == 0 {
		flags += " --no-sandbox" // Chromium does not start as root without it
	}
	chromium := s.start("exec chromium %s --user-data-dir=%q about:blank", flags, s.path("profile"))
	var address string
	eventually(t, func() error {
		if address = strings.TrimSpace(regexp.MustCompile(`ws://\S+\n`).FindString(chromium.stderr.String())); address == "" {
			return fmt.Errorf("no DevTools address in:\n%s", chromium)
		}
		return nil
	})

	ctx, cancel := context.WithTimeout(context.Background(), patience)
	page := browserPage{t: t, errors: new(output)}
	browser := rod.New().Context(ctx).ControlURL(address).NoDefaultDevice().WithPanic(func(cause any) {
		t.Helper()
		t.Fatalf("%v\nconsole:\n%s", cause, page.errors)
	}).MustConnect()
	page.Page = browser.MustPage()
	listen := page.EachEvent(
		func(e *proto.RuntimeExceptionThrown) {
			fmt.Fprintln(page.errors, e.ExceptionDetails.Text, e.ExceptionDetails.URL, e.ExceptionDetails.LineNumber+1)
		},
		func(e *proto.RuntimeConsoleAPICalled) {
			if e.Type == proto.RuntimeConsoleAPICalledTypeError {
				arguments, _ := json.Marshal(e.Args)
				fmt.Fprintf(page.errors, "%s\n", arguments)
			}
		},
		// Failed requests, and violations of the content security policy.
		func(e *proto.LogEntryAdded) {
			if e.Entry.Level == proto.LogLogEntryLevelError {
				fmt.Fprintln(page.errors, e.Entry.Text, e.Entry.URL)
			}
		})
	done := make(chan struct{})
	go func() { listen(); close(done) }()
	t.Cleanup(func() {
		cancel()
		<-done
		// Killed instead, Chromium would leave files in the system's temporary folder.
		_ = browser.Context(context.Background()).Timeout(patience).Close() // the connection can end before the reply
		chromium.wait(0)
	})
	return page
}

// enter types over what an input holds.
func (p browserPage) enter(selector, text string) {
	p.MustElement(selector).MustSelectAllText().MustInput(text)
}

// until waits for a JavaScript function to return something truthy, and returns that as JSON.
func (p browserPage) until(function string, args ...any) (result string) {
	p.t.Helper()
	eventually(p.t, func() error {
		reply, err := p.Eval(fmt.Sprintf("(...args) => JSON.stringify((%s)(...args) || null)", function), args...)
		if err != nil {
			p.t.Fatalf("%v, while waiting for %s\nconsole:\n%s", err, function, p.errors)
		}
		if result = reply.Value.Str(); result == "null" {
			return fmt.Errorf("never true: %s", function)
		}
		return nil
	})
	return result
}

// shownWindow is the table of figures: each row's cells by field, and its whole "text".
type shownWindow struct {
	End  time.Time
	Rows []map[string]string
}

// nextWindow waits until the page shows the figures of a later window.
func (p browserPage) nextWindow(after shownWindow) (next shownWindow) {
	p.t.Helper()
	table := p.until(`(after) => {
		const rows = [...document.querySelectorAll("[data-window-end] [data-bucket]")];
		const end = rows[0]?.closest("[data-window-end]").dataset.windowEnd;
		const cells = (row) => Object.fromEntries([...row.querySelectorAll("[data-field]")].map((cell) => [cell.dataset.field, cell.textContent]));
		return Date.parse(end) > after && {end, rows: rows.map((row) => ({...cells(row), text: row.textContent}))};
	}`, after.End.UnixMilli())
	if err := json.Unmarshal([]byte(table), &next); err != nil {
		p.t.Fatal(err)
	}
	return next
}

// publishedWindows reads the event stream of a query that has ended.
func publishedWindows(t *testing.T, base, id string) (windows []estimate.Window) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, base+"/api/v1/queries/"+id+"/events?last=500", nil)
	if err != nil {
		t.Fatal(err)
	}
	request.Close = true
	response, err := (&http.Client{Timeout: patience}).Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	stream, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	for event := range strings.SplitSeq(string(stream), "\n\n") {
		if data := regexp.MustCompile(`(?m)^data: (.*)`).FindStringSubmatch(event); data != nil && strings.Contains(event, "event: window") {
			var window estimate.Window
			if err := json.Unmarshal([]byte(data[1]), &window); err != nil {
				t.Fatal(err)
			}
			windows = append(windows, window)
		}
	}
	return windows
}

func (shown shownWindow) compare(t *testing.T, published []estimate.Window) {
	t.Helper()
	for _, window := range published {
		if !window.End.Equal(shown.End) {
			continue
		}
		if len(window.Buckets) != 4 || len(shown.Rows) < 4 || window.Buckets[0].Label != markup {
			t.Fatalf("the form had 4 buckets; the page shows %v, and the JSON has %+v", shown.Rows, window.Buckets)
		}
		for i, bucket := range window.Buckets {
			if bucket.Truth == nil {
				t.Fatalf("bucket %d has no truth", i)
			}
			for field, want := range map[string]float64{
				"fraction": 100 * bucket.Fraction, "fraction_error": 100 * bucket.FractionError,
				"count": bucket.Count, "count_error": bucket.CountError, "truth": float64(*bucket.Truth),
			} {
				if text := shown.Rows[i][field]; !roundsTo(want, text) {
					t.Errorf("window %s, bucket %d: the page shows %s as %q, and the JSON has %g", shown.End, i, field, text, want)
				}
			}
		}
		return
	}
	t.Errorf("the page showed a window that ends at %s, which is none of the %d published", shown.End, len(published))
}

// roundsTo reports whether the first number in text is value, to the decimals that it shows.
func roundsTo(value float64, text string) bool {
	digits := regexp.MustCompile(`-?[\d.]+`).FindString(strings.NewReplacer(",", "", "−", "-").Replace(text))
	shown, err := strconv.ParseFloat(digits, 64)
	_, decimals, _ := strings.Cut(digits, ".")
	return err == nil && math.Abs(shown-value) <= 0.5001*math.Pow10(-len(decimals))
}
