package aggregator

// NATS says how to reach the JetStream cluster that several aggregators share.
type NATS struct {
	// URL lists servers, separated by commas. Without one, the aggregator keeps
	// its state in its own folder.
	URL string `toml:"url"`
	// Credentials is a NATS .creds file. User with PasswordFile, or TokenFile,
	// may stand in its place.
	Credentials  string `toml:"credentials"`
	User         string `toml:"user"`
	PasswordFile string `toml:"password_file"`
	TokenFile    string `toml:"token_file"`
	// CA verifies the servers, and Certificate and Key identify this client.
	CA          string `toml:"ca"`
	Certificate string `toml:"certificate"`
	Key         string `toml:"key"`
	// Replicas applies when the streams are made. The default is 3 on a
	// cluster, and 1 on a lone server.
	Replicas int `toml:"replicas"`
}

// ClusterStatus describes the NATS cluster as one aggregator sees it.
type ClusterStatus struct {
	// Problem says why the cluster cannot be used now.
	Problem string `json:"problem,omitempty"`
	// Server and Version are of the server that this aggregator is connected to.
	Server  string `json:"server"`
	Version string `json:"version"`
	// Replicas is how many copies the streams should have, and Current the
	// fewest that any of them has up to date.
	Replicas int `json:"replicas"`
	Current  int `json:"current"`
	// RunBytes are waiting to be tallied, in Tasks or in epochs that are still open.
	RunBytes int64 `json:"run_bytes"`
	Tasks    int64 `json:"tasks"`
	// SharesJoined is this aggregator's part of the work, since it started.
	SharesJoined int64 `json:"shares_joined"`
}
