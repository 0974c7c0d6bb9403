package live

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"privapprox/protocol"
	"privapprox/roles/durable"
)

// Network time-outs, which follow the machine's clock.
const (
	brokerTimeout = 15 * time.Second
	firstRetry    = 100 * time.Millisecond
	longestRetry  = 10 * time.Second
)

// subscriber is one MQTT source.
type subscriber struct {
	*source
	config   MQTT // with ClientID and Password filled in
	tls      *tls.Config
	receipts *receipts
	// lastPaused is Config.LastPaused.
	lastPaused func() (time.Time, error)
}

// inbox has the messages of one connection.
type inbox struct {
	queue                  chan *delivery
	received, acknowledged atomic.Int64
}

func (s *subscriber) session() string { return s.status.Name + " " + s.config.ClientID }

func (s *subscriber) readCredentials() (err error) {
	c := &s.config
	dir := s.env.Dir
	if c.Password, err = secret(dir, "password_file", c.PasswordFile, c.Password); err != nil {
		return err
	}
	if _, secure := c.address(); !secure {
		return nil
	}
	s.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	if c.CAFile != "" {
		pem, err := durable.ReadSmall(within(dir, c.CAFile))
		if err != nil {
			return protocol.Invalidf("cannot read ca_file: %v; correct it in config.toml", err)
		}
		if s.tls.RootCAs = x509.NewCertPool(); !s.tls.RootCAs.AppendCertsFromPEM(pem) {
			return protocol.Invalidf("ca_file %s holds no certificate; give a PEM file", c.CAFile)
		}
	}
	if c.CertFile != "" {
		certificate, noCertificate := durable.ReadSmall(within(dir, c.CertFile))
		key, noKey := durable.ReadSmall(within(dir, c.KeyFile))
		pair, err := tls.X509KeyPair(certificate, key)
		if err = cmp.Or(noCertificate, noKey, err); err != nil {
			return protocol.Invalidf("cannot read cert_file and key_file: %v; give a certificate and its key as PEM files", err)
		}
		s.tls.Certificates = []tls.Certificate{pair}
	}
	return nil
}

// run keeps a connection up until ctx ends.
func (s *subscriber) run(ctx context.Context) {
	for retry := firstRetry; ; retry = min(2*retry, longestRetry) {
		began := s.env.Clock.Running()
		err := s.connection(ctx, false)
		if errors.Is(err, errEmptied) {
			s.setProblem(err)
			if err = s.connection(ctx, true); err == nil {
				retry = firstRetry
				continue
			}
		}
		if ctx.Err() != nil {
			return
		}
		s.setProblem(err)
		if s.env.Clock.Running()-began > 2*brokerTimeout {
			retry = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retry):
		}
	}
}

// connection returns why it ended. Each has a paho client of its own, so that no
// acknowledgement can reach a later connection, where its packet ID may be another's.
// With discard, it only has the broker drop the session, and then returns nil.
func (s *subscriber) connection(stopping context.Context, discard bool) error {
	ctx, end := context.WithCancelCause(stopping)
	defer end(nil)
	paused, err := s.lastPaused()
	if err != nil {
		return err
	}
	in := &inbox{queue: make(chan *delivery, maxBatch)}
	address, _ := s.config.address()
	conn, err := s.dial(ctx, address)
	if err != nil {
		return fmt.Errorf("cannot reach the broker: %w", err)
	}
	defer conn.Close()
	client := paho.NewClient(paho.NewClientOptions().AddBroker("tcp://" + address).SetProtocolVersion(4).
		SetCustomOpenConnectionFn(func(*url.URL, paho.ClientOptions) (net.Conn, error) { return conn, nil }).
		SetClientID(s.config.ClientID).SetUsername(s.config.Username).SetPassword(s.config.Password).
		SetCleanSession(discard).SetAutoReconnect(false).SetAutoAckDisabled(true).
		SetConnectTimeout(brokerTimeout).SetWriteTimeout(brokerTimeout).
		SetConnectionLostHandler(func(_ paho.Client, err error) { end(fmt.Errorf("lost the broker: %w", err)) }).
		SetDefaultPublishHandler(func(_ paho.Client, m paho.Message) {
			if ctx.Err() != nil {
				return
			}
			in.received.Add(1)
			select {
			case in.queue <- &delivery{Message: m, arrived: s.env.Clock.Now()}:
			case <-ctx.Done():
			}
		}))
	keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
	connect := client.Connect().(*paho.ConnectToken)
	connect.Wait()
	keep()
	if connect.Error() != nil {
		return fmt.Errorf("the broker refused the connection: %w; check the username, password and certificates", connect.Error())
	}
	defer client.Disconnect(1000)
	if discard || !connect.SessionPresent() {
		if err := s.receipts.begin(s.session(), paused); err != nil || discard {
			end(err)
			return err
		}
	}
	// A resumed session's backlog starts ahead of the reply to a subscription.
	var consumer sync.WaitGroup
	consumer.Go(func() { end(s.consume(ctx, in)) })
	if err := s.subscribe(ctx, client); err != nil {
		end(err)
	} else {
		s.setProblem(nil)
		end(s.watchPauses(ctx, client, in))
	}
	consumer.Wait()
	return context.Cause(ctx)
}

func (s *subscriber) dial(ctx context.Context, address string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: brokerTimeout}
	if s.tls == nil {
		return dialer.DialContext(ctx, "tcp", address)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: s.tls}).DialContext(ctx, "tcp", address)
}

// subscribe also ends the subscriptions that the session has from an earlier config.
func (s *subscriber) subscribe(ctx context.Context, client paho.Client) error {
	filters := disjoint(s.config.Topics)
	wanted := map[string]byte{}
	for _, filter := range filters {
		wanted[filter] = 1 // at least once
	}
	before, err := s.receipts.filters(s.session())
	if err != nil {
		return err
	}
	stale := slices.DeleteFunc(strings.Split(before, "\x00"), func(f string) bool { return f == "" || wanted[f] > 0 })
	if len(stale) > 0 {
		if err := await(ctx, client.Unsubscribe(stale...)); err != nil {
			return err
		}
	}
	if err := s.receipts.setFilters(s.session(), strings.Join(filters, "\x00")); err != nil {
		return err
	}
	token := client.SubscribeMultiple(wanted, nil)
	if err := await(ctx, token); err != nil {
		return err
	}
	for _, granted := range token.(*paho.SubscribeToken).Result() {
		if granted > 2 {
			return errors.New("the broker refused a subscription; check topics against its access rules")
		}
	}
	return nil
}

func await(ctx context.Context, token paho.Token) error {
	select {
	case <-token.Done():
		return token.Error()
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(brokerTimeout):
		return errors.New("the broker did not answer a subscription")
	}
}
