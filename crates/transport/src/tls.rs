//! TLS for `tls://` addresses.

use std::{fs, io, path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client::TlsStream};

use crate::{Credentials, LinkError};

const TRUST_HINT: &str = "give its certificate or its issuer's as --tls-ca, SecurityConfig(tls_ca=…) or SCALER_TLS_CA";

pub(crate) fn acceptor(credentials: &Credentials) -> Result<TlsAcceptor, String> {
    let (Some(certificate), Some(key_path)) = (&credentials.tls_cert, &credentials.tls_key) else {
        return Err("TLS needs a certificate and its key\n  hint: pass --tls-cert and --tls-key".into());
    };
    let chain = certificates(certificate)?;
    let key = PrivateKeyDer::from_pem_slice(read_pem(key_path)?.as_bytes())
        .map_err(|_| format!("{} holds no unencrypted PEM private key", key_path.display()))?;
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config =
        builder.map_err(|error| error.to_string())?.with_no_client_auth().with_single_cert(chain, key).map_err(
            |error| {
                format!(
                    "the certificate {} cannot be used with the key {}: {error}",
                    certificate.display(),
                    key_path.display()
                )
            },
        )?;
    Ok(TlsAcceptor::from(Arc::new(config)))
}

pub(crate) async fn connect(
    stream: TcpStream,
    host: &str,
    credentials: &Credentials,
) -> Result<TlsStream<TcpStream>, LinkError> {
    let verifier = Arc::new(Verifier::new(credentials).map_err(LinkError::Tls)?);
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| LinkError::Tls(error.to_string()))?;
    let config = builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    let name = ServerName::try_from(host.to_owned())
        .map_err(|_| LinkError::Tls(format!("{host} is not a name that a certificate can hold")))?;
    TlsConnector::from(Arc::new(config)).connect(name, stream).await.map_err(|error| explain(&error, host))
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but needs only a C compiler to build")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn explain(error: &io::Error, host: &str) -> LinkError {
    use CertificateError::{Expired, ExpiredContext, NotValidForName, NotValidForNameContext};
    LinkError::Tls(match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        None => return LinkError::Unanswered,
        Some(Error::InvalidCertificate(Expired | ExpiredContext { .. })) => {
            "its TLS certificate has expired\n  hint: renew it, or check this machine's clock".into()
        }
        Some(Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => format!(
            "its TLS certificate is not valid for the host name {host}\n  hint: dial a name that the certificate \
             holds, or add this one to its subjectAltName"
        ),
        Some(Error::InvalidCertificate(cause)) => {
            format!("its TLS certificate is not trusted ({cause})\n  hint: {TRUST_HINT}")
        }
        Some(Error::InvalidMessage(_)) => "it does not speak TLS\n  hint: dial it with tcp://".into(),
        Some(other) => format!("TLS failed: {other}"),
    })
}

fn read_pem(path: &Path) -> Result<String, String> {
    let bytes = fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Ok(scaler_protocol::decode_text(&bytes))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

/// The standard verification, which also accepts a server whose own certificate is one of those that were given.
#[derive(Debug)]
struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    given: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn new(credentials: &Credentials) -> Result<Self, String> {
        let ambient = std::env::var_os("SCALER_TLS_CA").filter(|path| !path.is_empty()).map(Into::into);
        let mut given = Vec::new();
        for path in [&credentials.tls_ca, &credentials.tls_cert, &ambient].into_iter().flatten() {
            given.extend(certificates(path)?);
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(given.iter().cloned());
        if credentials.tls_ca.is_none() && ambient.is_none() {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let standard = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider()).build();
        let standard = standard.map_err(|_| format!("no TLS certificate is trusted here\n  hint: {TRUST_HINT}"))?;
        Ok(Self { standard, given })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.standard.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // `openssl req -x509` marks a certificate as an authority, which the standard check refuses in a server.
            // It looks at the dates before that and before the issuer, so only the name is left to check.
            Err(Error::InvalidCertificate(cause))
                if self.given.contains(certificate)
                    && (cause == CertificateError::UnknownIssuer
                        || format!("{cause:?}").contains("CaUsedAsEndEntity")) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
