package main

import (
	"testing"

	"privapprox/testnet"
)

func TestEveryTemplateIsListedAndFitsTheSyntheticFleet(t *testing.T) {
	t.Parallel()
	if files, err := templateFiles.ReadDir("templates"); err != nil || len(files) != len(templateNames) {
		t.Errorf("%d files for %d names (%v)", len(files), len(templateNames), err)
	}
	for _, name := range templateNames {
		q, err := templateQuery(name)
		if err != nil {
			t.Fatal(err)
		}
		config := testnet.SimulateConfig{Query: q, Data: testnet.Data{Devices: 50, Epochs: 1}, Runs: 1}
		if _, err := testnet.Simulate(t.Context(), config); err != nil || q.Name != name {
			t.Errorf("%s is named %s: %v", name, q.Name, err)
		}
	}
}
