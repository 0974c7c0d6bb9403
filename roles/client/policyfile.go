package client

import (
	"encoding/json"
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"privapprox/protocol"
	"privapprox/protocol/tomlfile"
	"privapprox/roles/durable"
)

const policyFile = "policy.toml"

// Write puts firstLine and lastLine around a policy. A key that is cut off falls
// back to its default, which may allow more, so a file that has the first must
// have the last. They are comments, which every release and TOML editor accepts.
const (
	lastLine  = "# end of policy"
	firstLine = `# This file is whole only with the line "` + lastLine + `". Keep both lines.`
)

var hasLastLine = regexp.MustCompile(`[\r\n][ \t]*` + lastLine)

// ReadPolicy reads the policy in a client's state folder. A running client
// does so for every epoch, so an edit needs no restart.
func ReadPolicy(dir string) (Policy, error) {
	path := filepath.Join(dir, policyFile)
	data, err := durable.ReadSmall(path)
	if err != nil {
		return Policy{}, fmt.Errorf("a client without a policy answers nothing: %w", err)
	}
	return parsePolicy(path, data)
}

// cutShort reports whether a file has firstLine and lacks lastLine.
func cutShort(data []byte) bool {
	// Both are ASCII, so without its zero bytes UTF-16 reads like UTF-8.
	text := strings.ReplaceAll(string(data), "\x00", "")
	return strings.Contains(text, firstLine) && !hasLastLine.MatchString(text)
}

func parsePolicy(name string, data []byte) (Policy, error) {
	if cutShort(data) {
		return Policy{}, protocol.Invalidf("%s is cut short, so the client answers nothing; "+
			"restore it, or check that every key you want is there and add the last line %q", name, lastLine)
	}
	p := DefaultPolicy()
	file, err := tomlfile.Decode(name, data, &p)
	if err != nil {
		return Policy{}, err
	}
	// An editor empties a file before it saves, and a cut within the opening comments
	// leaves no key. The defaults must not stand in for a stricter policy then.
	if file.Empty() {
		return Policy{}, protocol.Invalidf(`%s is empty, so the client answers nothing; `+
			`restore it, or write "version = 1" for the defaults`, name)
	}
	caps := map[string]*float64{
		"max_epsilon_per_answer":     &p.MaxEpsilonPerAnswer,
		"max_epsilon_per_day":        &p.MaxEpsilonPerDay,
		"max_epsilon_total":          p.MaxEpsilonTotal,
		"max_summed_epsilon_per_day": &p.MaxSummedEpsilonPerDay,
		"max_summed_epsilon_total":   p.MaxSummedEpsilonTotal,
	}
	for key, epsilon := range caps {
		if epsilon != nil && (math.IsNaN(*epsilon) || math.IsInf(*epsilon, 0) || *epsilon < 0) {
			return Policy{}, file.Errorf(key, "%s is %g; use a number of 0 or more", key, *epsilon)
		}
	}
	if p.MaxRowAge < 0 {
		return Policy{}, file.Errorf("max_row_age", `max_row_age is negative; use a duration such as "2d"`)
	}
	if p.MaxSQLTime <= 0 {
		return Policy{}, file.Errorf("max_sql_time", `max_sql_time must be above zero; use a duration such as "250ms"`)
	}
	for key, ids := range map[string][]string{"analysts": p.Analysts, "proxies": p.Proxies} {
		for i, text := range ids {
			if text == everything {
				continue
			}
			id, err := peer.Decode(text)
			if err != nil {
				return Policy{}, file.Errorf(fmt.Sprintf("%s[%d]", key, i),
					`%q in %s is not a peer ID; copy one from "privapprox fleet list", or use "*"`, text, key)
			}
			ids[i] = id.String()
		}
	}
	if err := checkSummingProxies(file, p.SummingProxies); err != nil {
		return Policy{}, err
	}
	return p, nil
}

// Write stores the policy in a client's state folder, in place of the one there.
func (p Policy) Write(dir string) error {
	total := "# max_epsilon_total = 4.0"
	if p.MaxEpsilonTotal != nil {
		total = "max_epsilon_total = " + tomlFloat(*p.MaxEpsilonTotal)
	}
	text := fmt.Appendf(nil, firstLine+`
# What this device may reveal. Nothing from the network can loosen it, and an
# edit holds from the next answer. In a list, "*" is everything and [] nothing.
version = 1

# The most that one answer may reveal, as a local differential-privacy ε.
max_epsilon_per_answer = %s
# The most that a device's answers may add up to in any 24 hours of running time.
max_epsilon_per_day = %s
# The most that they may ever add up to. Without it, enough answers can reveal
# a fact that never changes. A device that reaches it stays silent.
%s

# Who may ask, by peer ID.
analysts = %s

# What their SQL may read, and for how long it may run per device.
tables = %s
columns = %s
max_row_age = %q
max_sql_time = %q

# Labels that results may be split by. They are sent without noise.
public_labels = %s
# Labels that results may be grouped by. They stay as private as the readings.
%s

# The proxies that may carry shares, by peer ID.
proxies = %s

%s

`+lastLine+"\n", tomlFloat(p.MaxEpsilonPerAnswer), tomlFloat(p.MaxEpsilonPerDay), total, tomlList(p.Analysts),
		tomlList(p.Tables), tomlList(p.Columns), p.MaxRowAge, p.MaxSQLTime, tomlList(p.PublicLabels), p.groupKey(),
		tomlList(p.Proxies), p.summedKeys())
	path := filepath.Join(dir, policyFile)
	if _, err := parsePolicy(path, text); err != nil {
		return err
	}
	return durable.Replace(path, text)
}

// groupKey is a comment if no label is listed, so that a release without groups can read the policy.
func (p Policy) groupKey() string {
	if len(p.GroupLabels) == 0 {
		return `# group_labels = ["heating"]`
	}
	return "group_labels = " + string(tomlList(p.GroupLabels))
}

// summedKeys leaves as comments the keys that have their defaults, so that a
// release without summed queries can read the policy of an owner who allows none.
func (p Policy) summedKeys() string {
	proxies := `# summing_proxies = [{ id = "PEER ID", operator = "NAME" }]`
	if len(p.SummingProxies) > 0 {
		proxies = consentLines(p.SummingProxies)
	}
	day := "max_summed_epsilon_per_day = " + tomlFloat(p.MaxSummedEpsilonPerDay)
	if len(p.SummingProxies) == 0 && p.MaxSummedEpsilonPerDay == DefaultPolicy().MaxSummedEpsilonPerDay {
		day = "# " + day
	}
	total := "# max_summed_epsilon_total = 20.0"
	if p.MaxSummedEpsilonTotal != nil {
		total = "max_summed_epsilon_total = " + tomlFloat(*p.MaxSummedEpsilonTotal)
	}
	return `# A summed query sends the true bin, in halves, to two of these proxies. Two
# operators who collude can read it, so check each ID with its operator.
` + proxies + "\n# The caps for summed queries, on top of those above.\n" + day + "\n" + total
}

// tomlString relies on a JSON string being a TOML one.
func tomlString(s string) []byte {
	text, _ := json.Marshal(s) // strings always encode
	return text
}

func tomlFloat(x float64) string {
	text := strconv.FormatFloat(x, 'f', -1, 64)
	if !strings.Contains(text, ".") {
		text += ".0"
	}
	return text
}

// tomlList relies on a JSON list of strings being a TOML one.
func tomlList(list []string) []byte {
	text, _ := json.Marshal(append([]string{}, list...)) // strings always encode
	return text
}
