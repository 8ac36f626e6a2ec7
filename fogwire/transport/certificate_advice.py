"""What to mend when a server's certificate is not trusted."""

import ssl

# OpenSSL's X509_V_ERR_ codes. Those of its strict checks, which Python makes from 3.13 on, are
# 78 to 94; 32 is a CA's certificate without the right to sign.
_MALFORMED = {32, *range(78, 95)}
_OUT_OF_DATE = {9, 10}
_OTHER_HOST = {62, 64}


def certificate_advice(error: ssl.SSLCertVerificationError, ca_variable: str) -> str:
    if error.verify_code in _MALFORMED:
        return (
            "it or its CA lacks an extension, as Python 3.13 and later notice. Make the CA's "
            "certificate again from the same key, with `openssl req -x509 -new -key ca.key -subj "
            "SAME_SUBJECT -days 3650 -addext basicConstraints=critical,CA:TRUE -addext "
            f"keyUsage=critical,keyCertSign,cRLSign -out ca.pem`, and name it in {ca_variable}. "
            "The server's needs a subjectAltName and an authorityKeyIdentifier"
        )
    if error.verify_code in _OUT_OF_DATE:
        return "check this machine's clock, and renew the server's certificate or its CA's"
    if error.verify_code in _OTHER_HOST:
        return "check the host's name, which must be in the certificate's subjectAltName"
    return f"check the host's name and {ca_variable}"
