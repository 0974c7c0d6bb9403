package dashboard

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

const contentPolicy = "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return strings.EqualFold(host, "localhost") || (err == nil && ip.IsLoopback())
}

// guard keeps other sites in the analyst's browser, and other machines, out.
func (s *Server) guard(next http.Handler) http.Handler {
	sameOrigin := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": contentPolicy, "X-Content-Type-Options": "nosniff",
			"Referrer-Policy": "same-origin", "Cache-Control": "no-store",
		} {
			w.Header().Set(name, value)
		}
		mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
		switch {
		case !s.knowsHost(r):
			refuse(w, http.StatusForbidden, "the Host header names another site; open the dashboard by the address that it printed")
		case s.token == "" && forwarded(r):
			refuse(w, http.StatusForbidden,
				"this request came through a reverse proxy, so the dashboard needs a token; start it with PRIVAPPROX_TOKEN set")
		case s.token != "" && r.Method == http.MethodGet && r.URL.Path == "/" && equal(r.URL.Query().Get("token"), s.token):
			// The redirect takes the token out of the address bar.
			http.SetCookie(w, &http.Cookie{
				Name: s.cookieName(), Value: s.cookieValue(), Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
			})
			http.Redirect(w, r, "/", http.StatusSeeOther)
		case s.token != "" && !s.hasToken(r):
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, "this dashboard needs its token; open /?token=TOKEN, or send it as a bearer token")
		case sameOrigin.Check(r) != nil:
			refuse(w, http.StatusForbidden, "another site may not make changes here")
		case r.Method == http.MethodPost && mediaType != "application/json":
			refuse(w, http.StatusUnsupportedMediaType, "send the body as application/json")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// forwarded reports whether a reverse proxy says that it passed r on. Such a
// request arrives on loopback wherever it began. Not every proxy says so.
func forwarded(r *http.Request) bool {
	return slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Real-Ip"}, func(name string) bool {
		return len(r.Header.Values(name)) > 0
	})
}

// knowsHost defeats DNS rebinding, in which a site's own name comes to lead
// here. Such a site has no token, so with one any name of this machine will do.
func (s *Server) knowsHost(r *http.Request) bool {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = r.Host
	}
	_, notIP := netip.ParseAddr(strings.Trim(host, "[]"))
	return isLoopback(host) || (s.token != "" && (notIP == nil || s.hasToken(r) || equal(r.URL.Query().Get("token"), s.token)))
}

func (s *Server) hasToken(r *http.Request) bool {
	if cookie, err := r.Cookie(s.cookieName()); err == nil && equal(cookie.Value, s.cookieValue()) {
		return true
	}
	return equal(r.Header.Get("Authorization"), "Bearer "+s.token)
}

// cookieName has the port in it, since browsers send a host's cookies to all its ports.
func (s *Server) cookieName() string {
	return fmt.Sprint("privapprox-", s.listener.Addr().(*net.TCPAddr).Port)
}

func (s *Server) cookieValue() string {
	sum := sha256.Sum256([]byte("privapprox dashboard cookie\x00" + s.token))
	return hex.EncodeToString(sum[:])
}

func equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }
