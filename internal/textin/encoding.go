package textin

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	bom        = '\uFEFF'
	swappedBOM = '\uFFFE'

	headLen   = 4   // bytes that show a BOM, or that the text may be wide
	sampleLen = 256 // bytes that decide the encoding of wide text with no BOM
)

type encoding struct {
	name      string
	bom       string
	width     int // bytes in a code unit
	bigEndian bool
}

var plain = encoding{name: "UTF-8", bom: "\xEF\xBB\xBF", width: 1}

// UTF-32 comes first because its little-endian BOM begins with that of UTF-16.
var wide = []encoding{
	{name: "UTF-32LE", bom: "\xFF\xFE\x00\x00", width: 4},
	{name: "UTF-32BE", bom: "\x00\x00\xFE\xFF", width: 4, bigEndian: true},
	{name: "UTF-16LE", bom: "\xFF\xFE", width: 2},
	{name: "UTF-16BE", bom: "\xFE\xFF", width: 2, bigEndian: true},
}

// refuseBinary names the files that are most often given in place of text.
func refuseBinary(start []byte) error {
	switch string(start[:min(len(start), headLen)]) {
	case "PK\x03\x04":
		return errors.New("the input is a workbook or a zip archive, not text; save it as CSV, or unpack it")
	case "\xD0\xCF\x11\xE0":
		return errors.New("the input is a workbook, not text; save it as CSV")
	case "\x1F\x8B\x08\x00", "\x1F\x8B\x08\x08":
		return errors.New("the input is compressed with gzip; unpack it first")
	}
	return nil
}

// needsSample reports whether detect looks at more than the first headLen bytes.
func needsSample(start []byte) bool {
	return bytes.IndexByte(start[:min(len(start), headLen)], 0) >= 0
}

// detect returns the encoding of text that begins with start, and the length of its BOM.
func detect(start []byte) (encoding, int) {
	if plain.marks(start) {
		return plain, len(plain.bom)
	}
	for _, e := range wide {
		if e.marks(start) {
			return e, len(e.bom)
		}
	}
	if needsSample(start) {
		for _, e := range wide {
			if e.mostlyLatin(start[:min(len(start), sampleLen)]) {
				return e, 0
			}
		}
	}
	return plain, 0
}

func (e encoding) marks(b []byte) bool {
	return len(b) >= len(e.bom) && string(b[:len(e.bom)]) == e.bom
}

// mostlyLatin reports whether most code units are one byte padded with NULs,
// which can hold for only one encoding. Wide text that fails this is read as
// UTF-8, and refused at its first NUL.
func (e encoding) mostlyLatin(sample []byte) bool {
	units, latin := len(sample)/e.width, 0
	for i := range units {
		if u := e.unit(sample[i*e.width:]); u > 0 && u <= 0xFF {
			latin++
		}
	}
	return latin*2 > units
}

func (e encoding) unit(b []byte) uint32 {
	var u uint32
	for i := range e.width {
		if !e.bigEndian {
			i = e.width - 1 - i
		}
		u = u<<8 | uint32(b[i])
	}
	return u
}

var (
	errShort = errors.New("the text ends in the middle of a character; check that it was not cut short, and save it as UTF-8")
	errNUL   = errors.New("found a NUL character; save the text as UTF-8 with no NULs, or as UTF-16 with a byte order mark")
	errMixed = errors.New("found a byte order mark of another encoding; convert each part to UTF-8 before joining them")
)

// next returns the first character of b and its length in bytes. The error is
// errShort if more bytes could complete it.
func (e encoding) next(b []byte) (r rune, size int, err error) {
	if e.width == 1 {
		r, size, err = nextUTF8(b)
	} else {
		r, size, err = e.nextWide(b)
	}
	if err == nil && r == 0 {
		err = errNUL
	}
	return r, size, err
}

func nextUTF8(b []byte) (rune, int, error) {
	if !utf8.FullRune(b) {
		return 0, 0, errShort
	}
	r, size := utf8.DecodeRune(b)
	if r == utf8.RuneError && size == 1 {
		return 0, 0, fmt.Errorf("0x%02X is not valid here; if the text is in another encoding, such as Windows-1252, convert it to UTF-8", b[0])
	}
	return r, size, nil
}

func (e encoding) nextWide(b []byte) (rune, int, error) {
	if len(b) < e.width {
		return 0, 0, errShort
	}
	u := e.unit(b)
	r := rune(u)
	switch {
	case r == swappedBOM:
		return 0, 0, errMixed
	case utf8.ValidRune(r):
		return r, e.width, nil
	case !utf16.IsSurrogate(r):
		return 0, 0, fmt.Errorf("0x%X is not a character; save the text again as UTF-8", u)
	}
	const firstLowSurrogate = 0xDC00
	if e.width == 2 && r < firstLowSurrogate {
		if len(b) < 4 {
			return 0, 0, errShort
		}
		if pair := utf16.DecodeRune(r, rune(e.unit(b[2:]))); pair != utf8.RuneError {
			return pair, 4, nil
		}
	}
	return 0, 0, fmt.Errorf("0x%X is a lone surrogate, half of a character; repair or remove it, and save the text as UTF-8", u)
}
