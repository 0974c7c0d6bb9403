package wire

import (
	"bytes"
	"testing"

	"privapprox/protocol/summed"
)

const reportsVector = `
	0000005c                                  # length: 92
	cccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccccc # digest of the plan
	02 6162                                   # first proxy
	03 636465                                 # second proxy
	000102030405060708090a0b0c0d0e0f          # query
	00000000000f4240                          # epoch: 1,000,000
	00000002                                  # revision
	0003                                      # share size
	00000007                                  # slot
	aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa          #   report ID
	010203                                    #   share`

func TestReportsVector(t *testing.T) {
	want := unhex(t, reportsVector)
	header := summed.Header{Epoch: 1e6, Plan: [32]byte(bytes.Repeat([]byte{0xcc}, 32)), Pair: summed.Pair{"ab", "cde"}}
	for i := range header.Query {
		header.Query[i] = byte(i)
	}
	reports := Reports{Plan: header.Plan, Pair: header.Pair, Batch: Batch{ShareSize: 3}}
	reports.Batch.Query = header.Query
	reports.Batch.Epoch = header.Epoch
	reports.Batch.Revision = 2
	reports.Batch.Add(7, bytes.Repeat([]byte{0xaa}, 16), []byte{1, 2, 3})
	if got := reports.AppendFrame([]byte{9}); !bytes.Equal(got[1:], want) {
		t.Errorf("wrote %x", got[1:])
	}
	payload := want[lengthSize:]
	if parsed, err := ParseReports(payload); err != nil || parsed.Header() != header || parsed.Batch.Len() != 1 {
		t.Errorf("read %+v, %v", parsed, err)
	}
	for n := range payload {
		if parsed, err := ParseReports(payload[:n]); err == nil && parsed.Batch.Len() > 0 {
			t.Errorf("the first %d bytes gave a report", n)
		}
	}
}

func FuzzReports(f *testing.F) {
	f.Add(unhex(f, reportsVector)[lengthSize:])
	f.Fuzz(func(t *testing.T, payload []byte) {
		reports, err := ParseReports(payload)
		if err != nil {
			return
		}
		if got := reports.AppendFrame(nil)[lengthSize:]; !bytes.Equal(got, payload) {
			t.Errorf("%x came back as %x", payload, got)
		}
	})
}
