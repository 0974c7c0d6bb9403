package folder

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"privapprox/protocol"
)

func TestTheManualsLiveSourcesAreValid(t *testing.T) {
	page, err := os.ReadFile("../../../docs/sources.md")
	samples := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllSubmatch(page, -1)
	if err != nil || len(samples) == 0 {
		t.Fatal("no samples: ", err)
	}
	for _, sample := range samples {
		if _, err := ParseConfig("sources.md", append([]byte("role = 'client'\n"), sample[1]...)); err != nil {
			t.Errorf("%v in:\n%s", err, sample[1])
		}
	}
}

func TestAMistakeInALiveSourceHasItsLine(t *testing.T) {
	const mqtt = "[[client.mqtt]]\nbroker = 'mqtt://127.0.0.1'\ntopics = ['a/+']\n"
	for text, want := range map[string]string{
		"[[client.mqtt]]\nbroker = 'mqtt://me:hunter2@127.0.0.1'": ":3: broker must be",
		strings.Replace(mqtt, "a/+", "a/#/b", 1):                  `:4: topic "a/#/b"`,
		mqtt + "device_level = 3":                                 ":5: device_level is 3",
		mqtt + "device_feild = 'id'":                              "device_field",
		mqtt + "password = 'hunter2'":                             ":2: a password needs a username",
		mqtt + "ca_file = 'ca.pem'":                               ":3: certificates need TLS",
		mqtt + "timezone = 'Mars'":                                ":5: timezone",
		mqtt + mqtt:                                               ":7: topic \"a/+\" overlaps",
		mqtt + "[client.http]\ndevice_field = 'id'":               ":5: of two sources",
		"[client.http]\nlisten = ':8186'":                         ":3: other machines can reach",
		"[client]\nretention = '0s'":                              ":3: client.retention",
	} {
		_, err := ParseConfig("config.toml", []byte("role = 'client'\n"+text))
		if !errors.Is(err, protocol.ErrInvalid) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q for:\n%s", err, want, text)
		}
	}
	if config, err := ParseConfig("config.toml", []byte("role = 'client'\n[client.http]\n")); err != nil || config.Client.HTTP == nil {
		t.Errorf("an empty [client.http] is no endpoint: %v", err)
	}
}
