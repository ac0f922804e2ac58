"""Splits a master file into records and directives, and those into tokens (RFC 1035 section 5.1).

The text is fed in chunks of whole lines. A record that a chunk leaves unfinished is scanned again with the next.
"""

from libc.stdint cimport uint8_t
from libc.stdlib cimport free, realloc
from libc.string cimport memchr


cdef enum:
    MAX_RECORD = 262144  # bytes of text; the largest record's data fits, with every byte written as \DDD


cdef bint ENDS_WORD[256]
for character in list(b' \t\n;()"\\\xc2'):  # the last two only interrupt it
    ENDS_WORD[character] = True


class LimitError(ValueError):
    """The file is past one of shardns's limits. The message is shown without the record's name."""


cdef class Scanner:
    def __init__(self):
        self.text, self.line = b"", 1

    def __dealloc__(self):
        free(self.tokens)

    def feed(self, bytes chunk not None):
        """Add lines, once all records so far have been taken."""
        self.text = self.at[:self.end - self.at] + chunk if self.at < self.end else chunk
        self.at = self.text
        self.end = self.at + len(self.text)

    def finish(self):
        """Raise ValueError if the file ends within a record."""
        if self.at < self.end:
            raise ValueError(self.unfinished)

    def words(self):
        """Return the current record's tokens as they are written, with their quotes."""
        cdef size_t number
        words = []
        for number in range(self.count):
            word = self.tokens[number].text[:self.tokens[number].size]
            word = b'"%b"' % word if self.tokens[number].is_quoted else word
            if self.tokens[number].is_joined and words and words[-1].endswith(b"="):
                words[-1] += word
            else:
                words.append(word)
        return words

    cdef bint take_record(self) except -1:
        """Scan the next record that has any tokens. Returns False once the text holds no further whole one."""
        cdef const uint8_t* at = self.at
        cdef const uint8_t* end = self.end
        cdef const uint8_t* word
        cdef const uint8_t* word_end = NULL
        cdef size_t depth = 0
        self.start, self.record_line = at, self.line
        if at < end:
            self.count = 0
        while at < end:
            if at[0] == c" " or at[0] == c"\t" or is_no_break_space(at, end):
                at += 1 + (at[0] == 0xC2)
            elif at[0] == c"\n":
                at += 1
                self.line += 1
                if depth and at - self.start > MAX_RECORD:
                    raise LimitError(f"a parenthesis stays open past the limit of {<int>MAX_RECORD:,} characters")
                if not depth and self.count:
                    self.at = at
                    return True
                if not depth:
                    self.start, self.record_line = at, self.line
            elif at[0] == c";":
                at = <const uint8_t*>memchr(at, c"\n", end - at)
                at = at if at else end
            elif at[0] == c"(":
                depth += 1
                at += 1
            elif at[0] == c")":
                if not depth:
                    raise ValueError("a ) has no ( before it; remove it or add the (")
                depth -= 1
                at += 1
            elif at[0] == c'"':
                word = at = at + 1
                while at < end and at[0] != c'"' and at[0] != c"\n":
                    if at[0] == c"\\" and at + 1 < end:
                        at += 1
                        self.line += at[0] == c"\n"
                    at += 1
                if at == end and at - self.start <= MAX_RECORD:
                    return self.put_off(OPEN_QUOTE)
                if at == end or at[0] == c"\n":
                    raise ValueError(OPEN_QUOTE)
                self.add_token(word, at, True, word - 1 == word_end)
                at += 1
            elif end - at >= 3 and at[0] == 0xEF and at[1] == 0xBB and at[2] == 0xBF:  # joining files leaves a BOM
                self.start += 3 * (at == self.start)
                at += 3
            else:
                word = at
                word_end = at = end_of_word(at, end)
                self.add_token(word, at, False, False)
        return self.put_off("a parenthesis is not closed; end the record with )")

    cdef int add_token(self, const uint8_t* text, const uint8_t* end, bint is_quoted, bint is_joined) except -1:
        cdef void* tokens
        if self.count == self.room:
            tokens = realloc(self.tokens, (2 * self.room + 16) * sizeof(Token))
            if tokens == NULL:
                raise MemoryError
            self.tokens, self.room = <Token*>tokens, 2 * self.room + 16
        if not self.count:
            self.is_indented = self.start[0] == c" " or self.start[0] == c"\t" or is_no_break_space(self.start, end)
        self.tokens[self.count] = Token(text, end - text, self.line, is_quoted, is_joined)
        self.count += 1
        return 0

    cdef bint put_off(self, str unfinished) except -1:
        """Go back to the start of the current record, which the next chunk may finish."""
        self.at, self.line, self.unfinished = self.start, self.record_line, unfinished
        return False


cdef str OPEN_QUOTE = 'a quote is not closed; end the text with " on the same line'


cdef inline bint is_no_break_space(const uint8_t* at, const uint8_t* end) noexcept:
    """Text that was copied from a web page has these between its words."""
    return at[0] == 0xC2 and at + 1 < end and at[1] == 0xA0


cdef inline const uint8_t* end_of_word(const uint8_t* at, const uint8_t* end) noexcept:
    while at < end:
        if ENDS_WORD[at[0]]:
            if at[0] == c"\\":
                at += at + 1 < end and at[1] != c"\n"
            elif at[0] != 0xC2 or is_no_break_space(at, end):
                break
        at += 1
    return at
