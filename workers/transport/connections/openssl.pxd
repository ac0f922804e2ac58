# The part of OpenSSL 3 that the listeners use. It is looked up when it is first needed, so a build needs no headers.
# tests/encrypted/test_openssl.py holds these declarations against the real ones.

from libc.stdint cimport uint8_t, uint64_t


cdef enum:
    SSL_CTRL_EXTRA_CHAIN_CERT = 14
    SSL_CTRL_MODE = 33
    SSL_CTRL_SET_SESS_CACHE_MODE = 44
    SSL_CTRL_SET_TLSEXT_SERVERNAME_CB = 53
    SSL_CTRL_SET_GROUPS_LIST = 92
    SSL_CTRL_SET_MIN_PROTO_VERSION = 123
    SSL_MODE_NO_AUTO_CHAIN = 8
    SSL_MODE_RELEASE_BUFFERS = 16
    SSL_OP_NO_COMPRESSION = 0x20000
    SSL_OP_NO_RENEGOTIATION = 0x40000000
    SSL_SESS_CACHE_OFF = 0
    SSL_ERROR_WANT_READ = 2
    SSL_ERROR_ZERO_RETURN = 6
    SSL_TLSEXT_ERR_OK = 0
    SSL_TLSEXT_ERR_ALERT_FATAL = 2
    OPENSSL_NPN_NEGOTIATED = 1
    TLS1_2_VERSION = 0x303
    TLSEXT_NAMETYPE_host_name = 0
    BIO_TYPE_SOURCE_SINK = 0x400
    BIO_CTRL_FLUSH = 11
    BIO_FLAGS_READ = 1
    BIO_FLAGS_SHOULD_RETRY = 8
    OSSL_PARAM_UTF8_STRING = 4


cdef struct Parameter:  # OSSL_PARAM
    const char* key
    unsigned data_type
    const void* data
    size_t data_size
    size_t return_size


# openssl.pyx fills these in from their names, so they must stay in the order of its list.
cdef struct OpenSsl:
    const void* (*TLS_server_method)() noexcept nogil
    void* (*SSL_CTX_new)(const void*) noexcept nogil
    void (*SSL_CTX_free)(void*) noexcept nogil
    long (*SSL_CTX_ctrl)(void*, int, long, void*) noexcept nogil
    long (*SSL_CTX_callback_ctrl)(void*, int, void*) noexcept nogil
    uint64_t (*SSL_CTX_set_options)(void*, uint64_t) noexcept nogil
    int (*SSL_CTX_set_cipher_list)(void*, const char*) noexcept nogil
    int (*SSL_CTX_set_num_tickets)(void*, size_t) noexcept nogil
    long (*SSL_CTX_set_timeout)(void*, long) noexcept nogil
    void (*SSL_CTX_set_alpn_select_cb)(void*, void*, void*) noexcept nogil
    int (*SSL_CTX_set_tlsext_ticket_key_evp_cb)(void*, void*) noexcept nogil
    int (*SSL_CTX_use_certificate_ASN1)(void*, int, const uint8_t*) noexcept nogil
    int (*SSL_CTX_use_PrivateKey)(void*, void*) noexcept nogil
    int (*SSL_CTX_check_private_key)(const void*) noexcept nogil
    void* (*SSL_new)(void*) noexcept nogil
    void (*SSL_free)(void*) noexcept nogil
    void (*SSL_set_bio)(void*, void*, void*) noexcept nogil
    void* (*SSL_get_rbio)(const void*) noexcept nogil
    int (*SSL_accept)(void*) noexcept nogil
    int (*SSL_read)(void*, void*, int) noexcept nogil
    int (*SSL_write)(void*, const void*, int) noexcept nogil
    int (*SSL_shutdown)(void*) noexcept nogil
    int (*SSL_get_error)(const void*, int) noexcept nogil
    int (*SSL_session_reused)(const void*) noexcept nogil
    const char* (*SSL_get_servername)(const void*, int) noexcept nogil
    int (*SSL_select_next_proto)(uint8_t**, uint8_t*, const uint8_t*, unsigned, const uint8_t*, unsigned) noexcept nogil
    void* (*BIO_meth_new)(int, const char*) noexcept nogil
    int (*BIO_meth_set_read)(void*, void*) noexcept nogil
    int (*BIO_meth_set_write)(void*, void*) noexcept nogil
    int (*BIO_meth_set_ctrl)(void*, void*) noexcept nogil
    void* (*BIO_new)(const void*) noexcept nogil
    void (*BIO_set_data)(void*, void*) noexcept nogil
    void* (*BIO_get_data)(void*) noexcept nogil
    void (*BIO_set_flags)(void*, int) noexcept nogil
    void (*BIO_clear_flags)(void*, int) noexcept nogil
    void* (*d2i_X509)(void*, const uint8_t**, long) noexcept nogil
    void (*X509_free)(void*) noexcept nogil
    void* (*d2i_AutoPrivateKey)(void*, const uint8_t**, long) noexcept nogil
    void (*EVP_PKEY_free)(void*) noexcept nogil
    const void* (*EVP_aes_256_cbc)() noexcept nogil
    int (*EVP_CipherInit_ex)(void*, const void*, void*, const uint8_t*, const uint8_t*, int) noexcept nogil
    int (*EVP_MAC_init)(void*, const uint8_t*, size_t, const Parameter*) noexcept nogil
    int (*RAND_bytes)(uint8_t*, int) noexcept nogil
    unsigned long (*ERR_get_error)() noexcept nogil
    const char* (*ERR_reason_error_string)(unsigned long) noexcept nogil
    void (*ERR_clear_error)() noexcept nogil


cdef const OpenSsl* load_openssl() except NULL
