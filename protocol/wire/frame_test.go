package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func framed(payload []byte) *bytes.Buffer {
	var stream bytes.Buffer
	_ = WriteFrame(&stream, payload)
	return &stream
}

func TestFrameLimit(t *testing.T) {
	for _, limit := range []int{0, SmallLimit, BatchLimit, RequestLimit} {
		payload := bytes.Repeat([]byte("abc"), limit+1)[:limit+1]
		if got, err := ReadFrame(iotest.HalfReader(framed(payload[:limit])), limit, nil); err != nil || !bytes.Equal(got, payload[:limit]) {
			t.Errorf("a frame at the limit of %d: %d bytes, %v", limit, len(got), err)
		}
		over := framed(payload)
		if _, err := ReadFrame(over, limit, nil); err == nil || over.Len() != limit+1 {
			t.Errorf("a frame over the limit of %d: %v, with %d bytes unread", limit, err, over.Len())
		}
	}
}

func TestOnlyAnEndBetweenFramesIsEOF(t *testing.T) {
	frame := framed([]byte("hello")).Bytes()
	for n := range len(frame) {
		want := io.ErrUnexpectedEOF
		if n == 0 {
			want = io.EOF
		}
		if _, err := ReadFrame(bytes.NewReader(frame[:n]), SmallLimit, nil); !errors.Is(err, want) {
			t.Errorf("cut to %d bytes: %v, want %v", n, err, want)
		}
	}
}

type largestRead struct {
	io.Reader
	size int
}

func (r *largestRead) Read(p []byte) (int, error) {
	r.size = max(r.size, len(p))
	return r.Reader.Read(p)
}

func TestAnAnnouncedLengthReservesLittle(t *testing.T) {
	r := &largestRead{Reader: bytes.NewReader(binary.BigEndian.AppendUint32(nil, ReplyLimit))}
	if _, err := ReadFrame(r, ReplyLimit, nil); err == nil || r.size > BatchLimit {
		t.Errorf("made room for %d bytes that never came; %v", r.size, err)
	}
}

func TestUnknownJSONFieldsAreIgnored(t *testing.T) {
	if ack, err := Read[RunAck](framed([]byte(`{"next":5,"new":true}`)), SmallLimit); err != nil || ack.Next != 5 {
		t.Errorf("got %+v, %v", ack, err)
	}
	if _, err := Read[RunAck](framed([]byte(`{"next":`)), SmallLimit); err == nil {
		t.Error("read half a message")
	}
}

func TestAFullBatchJustFitsItsLimit(t *testing.T) {
	for _, size := range []int{18, 145, 1<<16 - 1} {
		batch := Batch{ShareSize: size}
		for !batch.Full() {
			batch.Add(0, make([]byte, 16), make([]byte, size))
		}
		if n := len(batch.AppendFrame(nil)) - lengthSize; n > BatchLimit || n+batch.entrySize() <= BatchLimit {
			t.Errorf("a full batch of %d-byte shares has %d bytes", size, n)
		}
	}
}

func TestMalformedBatchesAndAcks(t *testing.T) {
	batch := unhex(t, batchVector)[lengthSize:]
	for n := range len(batch) {
		if _, err := ParseBatch(batch[:n]); (err == nil) != (n == batchHeaderSize+23) {
			t.Errorf("a batch cut to %d bytes: %v", n, err)
		}
	}
	for n := range 14 {
		if _, err := ParseAck(make([]byte, n), 3); (err == nil) != (n == digestSize+1 || n == digestSize+3) {
			t.Errorf("an ack of %d bytes for 3 shares: %v", n, err)
		}
	}
	if got := Verdict(200).String(); !strings.Contains(got, "200") {
		t.Errorf("an unknown verdict reads %q", got)
	}
}

func FuzzFrame(f *testing.F) {
	f.Add(unhex(f, frameVector))
	f.Fuzz(func(t *testing.T, stream []byte) {
		payload, err := ReadFrame(bytes.NewReader(stream), 64, make([]byte, 2))
		if err == nil && (len(payload) > 64 || !bytes.HasPrefix(stream, framed(payload).Bytes())) {
			t.Errorf("read %x from %x", payload, stream)
		}
	})
}

func FuzzBatch(f *testing.F) {
	f.Add(unhex(f, batchVector)[lengthSize:])
	f.Fuzz(func(t *testing.T, payload []byte) {
		batch, err := ParseBatch(payload)
		if err != nil {
			return
		}
		again := Batch{Header: batch.Header, ShareSize: batch.ShareSize}
		for i := range batch.Len() {
			again.Add(batch.Entry(i))
		}
		if got := again.AppendFrame(nil)[lengthSize:]; !bytes.Equal(got, payload) {
			t.Errorf("%x came back as %x", payload, got)
		}
	})
}

func FuzzAck(f *testing.F) {
	f.Add(unhex(f, mixedAckVector)[lengthSize:], uint8(8))
	f.Fuzz(func(t *testing.T, payload []byte, shares uint8) {
		ack, err := ParseAck(payload, int(shares))
		if err != nil {
			return
		}
		again, err := ParseAck(ack.AppendFrame(nil)[lengthSize:], int(shares))
		for i := range int(shares) {
			if err != nil || again.Verdict(i).String() != ack.Verdict(i).String() {
				t.Fatalf("%x came back as %+v, %v", payload, again, err)
			}
		}
	})
}

// rereads checks that whatever is read as a Message can be written and read again.
func rereads[Message any](t *testing.T, payload []byte) {
	message, err := Read[Message](framed(payload), RequestLimit)
	var stream bytes.Buffer
	if err != nil || Write(&stream, message) != nil {
		return
	}
	if _, err := Read[Message](&stream, ReplyLimit); err != nil {
		t.Errorf("%T from %q: %v", message, payload, err)
	}
}

func FuzzMessages(f *testing.F) {
	for _, seed := range []string{
		`{"certificate":"AQI=","manifest":3,"digest":"42"}`,
		`{"now":"2026-01-01T00:00:00Z","bulletin":{"manifests":["AQ=="],"plans":[null]}}`,
		`{"query":"000102030405060708090a0b0c0d0e0f","epoch":5,"record_size":38,"records":2,"next":6}`,
		`{"op":"watch","name":"n","after":"2026-01-01T00:00:00Z","done":true,"window":{}}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		rereads[CatchUp](t, payload)
		rereads[CatchUpReply](t, payload)
		rereads[Bulletin](t, payload)
		rereads[RunHeader](t, payload)
		rereads[RunAck](t, payload)
		rereads[Exchange](t, payload)
		rereads[ExchangeReply](t, payload)
		rereads[Request](t, payload)
		// A query status may lack its analyst, and an empty peer ID does not read back.
		if reply, err := Read[Reply](framed(payload), ReplyLimit); err == nil && reply.Query == nil {
			rereads[Reply](t, payload)
		}
	})
}
