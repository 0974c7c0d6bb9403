package sandbox

import (
	"io"
	"regexp"
	"strings"
)

// runesPerLook keeps the largest pattern within a millisecond of the time limit.
const runesPerLook = 32

// Search reports whether re matches text. Within Box.Run it gives up once the
// time limit has passed, and that Run then fails with ErrTime.
func Search(re *regexp.Regexp, text string) bool {
	if overBudget() != nil {
		return false
	}
	if len(text) <= runesPerLook {
		return re.MatchString(text)
	}
	return re.MatchReader(&watchedText{text: strings.NewReader(text)})
}

// watchedText ends early when the time is up, which is the only way to stop a match.
type watchedText struct {
	text *strings.Reader
	read int
}

func (w *watchedText) ReadRune() (r rune, size int, err error) {
	if w.read++; w.read%runesPerLook == 0 && overBudget() != nil {
		w.text.Reset("")
		return 0, 0, io.EOF
	}
	return w.text.ReadRune()
}
