package doctor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/run"
	"privapprox/roles/client"
	"privapprox/roles/client/readings"
)

// expiryNotice is how long before its end a certificate draws a warning.
const expiryNotice = 14 * 24 * time.Hour

func (d *doctor) checkClient(ctx context.Context) {
	gateway := d.checkCertificate()
	d.checkSources(ctx)
	policy, err := client.ReadPolicy(d.dir)
	if err != nil {
		d.report(Problem, "policy", err.Error(), "correct policy.toml; until then the client answers nothing, and doctor calls no proxy")
		return
	}
	d.fine("policy", "ε at most %g an answer and %g a day", policy.MaxEpsilonPerAnswer, policy.MaxEpsilonPerDay)
	if len(policy.SummingProxies) > 0 {
		d.fine("policy", "a further ε of at most %g a day on summed queries", policy.MaxSummedEpsilonPerDay)
	}

	source := d.config.Client.Source(gateway)
	queries := d.queries()
	// To a Scope, nil columns would mean all.
	scope := readings.Scope{Tables: policy.Tables, Columns: append([]string{}, policy.Columns...)}
	fix := `load readings with "privapprox import", or correct database in ` + folder.ConfigFile
	if len(source.Tables) > 0 {
		fix = "correct database or [[client.table]] in " + folder.ConfigFile
	}
	d.checkIndexes(ctx, source, scope)
	if len(queries) == 0 {
		if _, err := os.Stat(source.Path); err != nil {
			d.report(Warning, "readings", err.Error(), fix)
		} else {
			d.fine("readings", "%s exists; no query is known to check it against", source.Path)
		}
	}
	for _, q := range queries {
		if err := scope.Permits(q.Query); err != nil {
			d.report(Warning, "readings", "the policy refuses "+q.Name+": "+err.Error(),
				"to answer it, widen tables or columns in policy.toml")
		} else if err := source.Check(ctx, q.Query, scope); err != nil {
			d.report(Problem, "readings", q.Name+` can only get "no value": `+err.Error(), fix)
		} else {
			d.fine("readings", "they have the tables and columns that %s reads", q.Name)
		}
	}
}

func (d *doctor) checkIndexes(ctx context.Context, source readings.Source, scope readings.Scope) {
	missing, err := source.MissingIndexes(ctx, scope)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		d.report(Problem, "readings", err.Error(), "correct database in "+folder.ConfigFile+", or restore the file")
	}
	for _, index := range missing {
		fix := "in " + source.Path + ", index the column that its time comes from"
		if index.Statement != "" {
			fix = "in " + source.Path + ", run: " + index.Statement
		}
		d.report(Warning, "index", "the table "+index.Table+" has no index on time, so every epoch reads all of it", fix)
	}
}

func (d *doctor) checkCertificate() (gateway bool) {
	const invite = "ask the fleet's owner for a new invite"
	_, certificate, err := run.ReadCertificate(d.dir, d.history)
	if err != nil {
		d.report(Problem, "certificate", err.Error(), invite)
		return false
	}
	const renew = "ask the fleet's owner to run 'privapprox fleet renew'; the running client gets the renewal from its proxies"
	now := d.options.Clock.Now()
	date := certificate.Expires.Format(time.DateOnly)
	switch {
	case certificate.Client != d.self:
		d.report(Problem, "certificate", "it is another client's", invite)
	case now.Before(certificate.ValidFrom):
		d.report(Problem, "certificate", "it is not valid before "+certificate.ValidFrom.Format(time.RFC3339), "check this machine's clock")
	case !now.Before(certificate.Expires):
		d.report(Problem, "certificate", "it expired on "+date, renew)
	case certificate.Expires.Sub(now) < expiryNotice:
		d.report(Warning, "certificate", "it expires on "+date, renew)
	default:
		d.fine("certificate", "valid until %s", date)
	}
	return certificate.Slots > 1
}

// checkSources reports what a running client says of its live sources. A call
// of doctor's own would take over the client's session at the broker.
func (d *doctor) checkSources(ctx context.Context) {
	if len(d.config.Client.MQTT) == 0 && d.config.Client.HTTP == nil {
		return
	}
	status, err := run.ReadStatus(ctx, d.dir)
	if err != nil || status.Client == nil {
		d.report(Warning, "sources", "live sources take readings, and can be checked, only while the client runs",
			`start it with "privapprox run"`)
		return
	}
	for _, source := range status.Client.Sources {
		switch {
		case source.Problem != "":
			d.report(Problem, "sources", source.Name+": "+source.Problem,
				"put that right, or correct the source in "+folder.ConfigFile+" and restart the client")
		case source.RetentionProblem != "":
			d.report(Problem, "sources", "cannot delete old readings: "+source.RetentionProblem,
				"check the disk, and that no other program locks the database")
		case source.Refused > 0:
			d.report(Warning, "sources", source.Name+" has refused a payload: "+source.Refusal,
				"correct the sender, or the source in "+folder.ConfigFile)
		default:
			d.fine("sources", "%s feeds the table %s", source.Name, source.Table)
		}
	}
}
