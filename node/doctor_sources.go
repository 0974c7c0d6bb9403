package node

import "context"

// checkSources reports what a running client says of its live sources. A call
// of doctor's own would take over the client's session at the broker.
func (d *doctor) checkSources(ctx context.Context) {
	if len(d.config.Client.MQTT) == 0 && d.config.Client.HTTP == nil {
		return
	}
	status, err := ReadStatus(ctx, d.dir)
	if err != nil || status.Client == nil {
		d.report(Warning, "sources", "live sources take readings, and can be checked, only while the client runs", `start it with "privapprox run"`)
		return
	}
	for _, source := range status.Client.Sources {
		switch {
		case source.Problem != "":
			d.report(Problem, "sources", source.Name+": "+source.Problem, "put that right, or correct the source in "+configFile+" and restart the client")
		case source.RetentionProblem != "":
			d.report(Problem, "sources", "cannot delete old readings: "+source.RetentionProblem, "check the disk, and that no other program locks the database")
		case source.Refused > 0:
			d.report(Warning, "sources", source.Name+" has refused a payload: "+source.Refusal, "correct the sender, or the source in "+configFile)
		default:
			d.fine("sources", "%s feeds the table %s", source.Name, source.Table)
		}
	}
}
