package run

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"privapprox/node/internal/folder"
)

func TestMetricsAnswerNoForeignHost(t *testing.T) {
	config, err := folder.ParseConfig("config.toml", []byte("role = 'client'\nmetrics = 'meter.lan:9464'\nmetrics_hosts = ['Meter.example.org']"))
	if err != nil {
		t.Fatal(err)
	}
	handler := guardHost(config, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for host, answered := range map[string]bool{
		"127.0.0.1:9464": true, "192.0.2.7": true, "[::1]:9464": true, "[::1]": true, "LOCALHOST:9464": true, "": true,
		"meter.lan:9464": true, "meter.example.org.:80": true,
		"other.example:9464": false, "127.0.0.1.other.example": false, "localhost.other.example": false, "x.meter.example.org": false,
	} {
		request, reply := httptest.NewRequest(http.MethodGet, "/metrics", nil), httptest.NewRecorder()
		request.Host = host
		handler.ServeHTTP(reply, request)
		if (reply.Code == http.StatusOK) != answered {
			t.Errorf("Host %q got %d", host, reply.Code)
		}
	}
}
