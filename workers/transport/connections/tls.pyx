"""A server's side of TLS, between buffers. Only one thread may use connections, and it must hold the GIL."""

import os

from shm.board.ticket_keys import KEY_BYTES, LIFETIME_SECONDS

cimport cython
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy, strlen

from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32, take_u64, take_u8
from workers.transport.connections cimport openssl as c
from workers.transport.connections.buffer cimport Buffer, append, clear, contents, keep_last
from workers.transport.connections.openssl cimport OpenSsl, Parameter, load_openssl


cdef enum:
    PLAIN_RECORD = 16384
    LONGEST_HELLO = 16384


cdef struct TicketKey:
    uint8_t name[16]
    uint8_t cipher[32]
    uint8_t mac[32]


cdef const OpenSsl* lib = NULL
cdef void* wires_method = NULL
cdef bytes ticket_keys = os.urandom(KEY_BYTES)


def set_ticket_keys(bytes keys not None):
    """From now on, make tickets with the first of these keys, and accept those of any."""
    global ticket_keys
    if not keys or len(keys) % sizeof(TicketKey):
        raise ValueError("these are not whole keys")
    ticket_keys = keys


@cython.final
cdef class TlsContext:
    """The certificates, with the server's own first, and the key are in DER. Raises ValueError if they are unfit."""

    def __init__(self, list chain not None, bytes key not None):
        load()
        lib.ERR_clear_error()
        self.context = lib.SSL_CTX_new(lib.TLS_server_method())
        check(self.context != NULL)
        configure(self.context)
        check(lib.SSL_CTX_use_certificate_ASN1(self.context, len(chain[0]), <bytes?>chain[0]))
        for certificate in chain[1:]:
            add_issuer(self.context, certificate)
        cdef const uint8_t* at = key
        cdef void* private_key = lib.d2i_AutoPrivateKey(NULL, &at, len(key))
        cdef bint is_used = private_key and lib.SSL_CTX_use_PrivateKey(self.context, private_key) == 1
        lib.EVP_PKEY_free(private_key)
        check(is_used and lib.SSL_CTX_check_private_key(self.context))

    def __dealloc__(self):
        if self.context:
            lib.SSL_CTX_free(self.context)


cdef int load() except -1:
    global lib, wires_method
    lib = load_openssl()
    if wires_method == NULL:
        wires_method = lib.BIO_meth_new(c.BIO_TYPE_SOURCE_SINK, "buffers")
        check(wires_method != NULL)
        lib.BIO_meth_set_read(wires_method, <void*>read_wire)
        lib.BIO_meth_set_write(wires_method, <void*>write_wire)
        lib.BIO_meth_set_ctrl(wires_method, <void*>control_wire)
    return 0


cdef int configure(void* context) except -1:
    """The ciphers of TLS 1.2 are those that HTTP/2 allows. Sessions are kept only in tickets.

    The groups leave out those with which a client could make one handshake cost tens of milliseconds.
    """
    if not lib.SSL_CTX_ctrl(context, c.SSL_CTRL_SET_GROUPS_LIST, 0, <char*>"X25519MLKEM768:X25519:P-256:P-384"):
        lib.ERR_clear_error()  # the first came with OpenSSL 3.5
        check(lib.SSL_CTX_ctrl(context, c.SSL_CTRL_SET_GROUPS_LIST, 0, <char*>"X25519:P-256:P-384"))
    check(lib.SSL_CTX_ctrl(context, c.SSL_CTRL_SET_MIN_PROTO_VERSION, c.TLS1_2_VERSION, NULL))
    check(lib.SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20"))
    lib.SSL_CTX_set_options(context, c.SSL_OP_NO_COMPRESSION | c.SSL_OP_NO_RENEGOTIATION)
    lib.SSL_CTX_ctrl(context, c.SSL_CTRL_MODE, c.SSL_MODE_RELEASE_BUFFERS | c.SSL_MODE_NO_AUTO_CHAIN, NULL)
    lib.SSL_CTX_ctrl(context, c.SSL_CTRL_SET_SESS_CACHE_MODE, c.SSL_SESS_CACHE_OFF, NULL)
    lib.SSL_CTX_set_num_tickets(context, 1)
    lib.SSL_CTX_set_timeout(context, LIFETIME_SECONDS)
    lib.SSL_CTX_set_tlsext_ticket_key_evp_cb(context, <void*>choose_ticket_key)
    lib.SSL_CTX_set_alpn_select_cb(context, <void*>choose_protocol, NULL)
    lib.SSL_CTX_callback_ctrl(context, c.SSL_CTRL_SET_TLSEXT_SERVERNAME_CB, <void*>accept_name)
    return 0


cdef int add_issuer(void* context, bytes der) except -1:
    cdef const uint8_t* at = der
    cdef void* certificate = lib.d2i_X509(NULL, &at, len(der))
    if certificate and lib.SSL_CTX_ctrl(context, c.SSL_CTRL_EXTRA_CHAIN_CERT, 0, certificate):
        return 0
    lib.X509_free(certificate)
    return check(False)


cdef int check(bint is_done) except -1:
    if is_done:
        return 0
    cdef const char* reason = lib.ERR_reason_error_string(lib.ERR_get_error())
    lib.ERR_clear_error()
    raise ValueError(f"OpenSSL refuses it: {reason.decode('ascii', 'replace') if reason else 'it gives no reason'}")


@cython.final
cdef class Tls:
    """OpenSSL's queue of errors is emptied after each failure, which saves doing so before each call."""

    def __dealloc__(self):
        if self.ssl:
            lib.SSL_free(self.ssl)

    cdef int begin(self, TlsContext context, Buffer* output, bint is_http) except -1:
        """All that is to be sent goes to `output`, which must last as long as this is used."""
        self.wires.output, self.wires.is_http = output, is_http
        self.ssl = lib.SSL_new(context.context)
        cdef void* bio = lib.BIO_new(wires_method) if self.ssl else NULL
        if bio == NULL:
            lib.ERR_clear_error()
            raise MemoryError
        lib.BIO_set_data(bio, &self.wires)
        lib.SSL_set_bio(self.ssl, bio, bio)
        return 0

    cdef void shake_hands(self, Buffer* records) noexcept:
        """Consume whole records, one at a time, until the handshake is over."""
        cdef Cursor whole = whole_records(contents(records)), record, answer
        cdef size_t unoffered = records.size - whole.left, before
        cdef int result
        while whole.left and self.state == SHAKING_HANDS:
            record, before = take_record(&whole), self.wires.output.size
            if not self.has_hello and record.at[0] != CHANGE_CIPHER_SPEC:
                self.has_hello = True
                if not begins_short_hello(record):
                    self.state = FAILED
                    break
            self.wires.input = record
            result = lib.SSL_accept(self.ssl)
            if result == 1:
                self.state = ESTABLISHED
            else:
                self.note_failure(result)
                self.state = FAILED if self.state == CLOSED else self.state
            answer = contents(self.wires.output)
            take(&answer, before)
            self.has_hello &= not asks_for_retry(answer)
        self.wires.input.left = 0
        keep_last(records, unoffered + whole.left)

    cdef void open(self, Buffer* records, Buffer* plain) noexcept:
        """Consume some whole records, and append what they carry."""
        cdef uint8_t content[PLAIN_RECORD]
        cdef int size = 1
        self.wires.input = whole_records(contents(records))
        cdef size_t unoffered = records.size - self.wires.input.left
        while self.wires.input.left and self.state == ESTABLISHED:
            size = lib.SSL_read(self.ssl, content, PLAIN_RECORD)
            if size > 0:
                append(plain, cursor_over(content, size))
            else:
                self.note_failure(size)
        keep_last(records, unoffered if self.state == ESTABLISHED else 0)
        self.wires.input.left = 0

    cdef void seal(self, Buffer* plain) noexcept:
        cdef Cursor data = contents(plain)
        if data.left and self.state != FAILED and lib.SSL_write(self.ssl, data.at, data.left) <= 0:
            self.state = FAILED
            lib.ERR_clear_error()
        clear(plain)

    cdef void close(self) noexcept:
        """Write close_notify."""
        if self.state in (ESTABLISHED, CLOSED) and lib.SSL_shutdown(self.ssl) < 0:
            lib.ERR_clear_error()

    cdef void note_failure(self, int result) noexcept:
        cdef int error = lib.SSL_get_error(self.ssl, result)
        if error != c.SSL_ERROR_WANT_READ:
            self.state = CLOSED if error == c.SSL_ERROR_ZERO_RETURN else FAILED
            lib.ERR_clear_error()

    cdef bint is_resumed(self) noexcept:
        return lib.SSL_session_reused(self.ssl)

    cdef Cursor server_name(self) noexcept:
        cdef const char* name = lib.SSL_get_servername(self.ssl, c.TLSEXT_NAMETYPE_host_name)
        return cursor_over(<const uint8_t*>name, strlen(name) if name else 0)


cdef inline Cursor take_record(Cursor* whole) noexcept nogil:
    """What is no record is taken all at once."""
    cdef Cursor header = whole[0]
    take(&header, 3)
    cdef size_t size = 5 + take_u16(&header)
    size = min(size, whole.left)
    return cursor_over(take(whole, size), size)


cdef inline bint begins_short_hello(Cursor record) noexcept nogil:
    """OpenSSL would fill a buffer of up to 128 KiB as soon as a ClientHello claimed to be that long."""
    cdef int kind = take_u8(&record)
    take(&record, 4)
    return kind == HANDSHAKE and take_u32(&record) & 0xFFFFFF <= LONGEST_HELLO and not record.failed


cdef inline bint asks_for_retry(Cursor output) noexcept nogil:
    """Whether it begins with a HelloRetryRequest, which has a fixed random (RFC 8446 section 4.1.3)."""
    take(&output, 11)
    return take_u64(&output) == 0xCF21AD74E59A6111ULL


cdef int read_wire(void* bio, char* data, int room) noexcept nogil:
    cdef Wires* wires = <Wires*>lib.BIO_get_data(bio)
    cdef size_t size = min(wires.input.left, <size_t>max(room, 0))
    if size == 0:
        lib.BIO_set_flags(bio, c.BIO_FLAGS_READ | c.BIO_FLAGS_SHOULD_RETRY)
        return -1
    lib.BIO_clear_flags(bio, c.BIO_FLAGS_READ | c.BIO_FLAGS_SHOULD_RETRY)
    memcpy(data, take(&wires.input, size), size)
    return size


cdef int write_wire(void* bio, const char* data, int size) noexcept nogil:
    append((<Wires*>lib.BIO_get_data(bio)).output, cursor_over(<const uint8_t*>data, max(size, 0)))
    return size


cdef long control_wire(void* _bio, int command, long _number, void* _pointer) noexcept nogil:
    return command == c.BIO_CTRL_FLUSH


cdef int accept_name(void* _ssl, int* _alert, void* _argument) noexcept nogil:
    """A session of TLS 1.2 keeps its server name, with the id in it, only if the name was accepted."""
    return c.SSL_TLSEXT_ERR_OK


cdef int choose_protocol(
    void* ssl, uint8_t** chosen, uint8_t* chosen_size, const uint8_t* offered, unsigned size, void* _argument
) noexcept nogil:
    cdef const char* ours = "\x03dot"
    if (<Wires*>lib.BIO_get_data(lib.SSL_get_rbio(ssl))).is_http:
        ours = "\x02h2\x08http/1.1\x08http/1.0"
    cdef int result = lib.SSL_select_next_proto(chosen, chosen_size, <const uint8_t*>ours, strlen(ours), offered, size)
    return c.SSL_TLSEXT_ERR_OK if result == c.OPENSSL_NPN_NEGOTIATED else c.SSL_TLSEXT_ERR_ALERT_FATAL


cdef int choose_ticket_key(void* _ssl, uint8_t* name, uint8_t* iv, void* cipher, void* mac, int encrypts) noexcept:
    """Returns 1 for a new ticket, 2 to accept one and renew it, 0 to refuse one, and -1 for a failure."""
    cdef const TicketKey* key = <const TicketKey*><const char*>ticket_keys
    cdef const TicketKey* end = key + len(ticket_keys) // sizeof(TicketKey)
    cdef Parameter digest[2]
    digest[0] = Parameter("digest", c.OSSL_PARAM_UTF8_STRING, <const char*>"SHA256", 6, <size_t>-1)
    digest[1] = Parameter(NULL, 0, NULL, 0, 0)
    if encrypts:
        memcpy(name, key.name, sizeof(key.name))
        if lib.RAND_bytes(iv, 16) != 1:
            return -1
    while memcmp(name, key.name, sizeof(key.name)):
        key += 1
        if key == end:
            return 0
    if lib.EVP_CipherInit_ex(cipher, lib.EVP_aes_256_cbc(), NULL, key.cipher, iv, encrypts) != 1:
        return -1
    if lib.EVP_MAC_init(mac, key.mac, sizeof(key.mac), digest) != 1:
        return -1
    return 1 if encrypts else 2
