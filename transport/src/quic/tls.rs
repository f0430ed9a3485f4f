//! TLS with raw public keys (RFC 7250). The handshake proves that the other side holds the key it shows.
//! Whether that key is welcome is decided after it, before anything else is sent or believed.

use std::sync::Arc;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use ratecast_wire::Version;
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
};

use crate::{Identity, PublicKey};

/// What precedes an Ed25519 key in a SubjectPublicKeyInfo (RFC 8410, section 4).
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

pub(super) fn configs(identity: &Identity) -> std::io::Result<(QuicClientConfig, QuicServerConfig)> {
    let (client, server) = rustls_configs(identity).map_err(std::io::Error::other)?;
    Ok((client.try_into().map_err(std::io::Error::other)?, server.try_into().map_err(std::io::Error::other)?))
}

/// The key that the other side of `connection` proved to hold.
pub(super) fn remote_key(connection: &quinn_proto::Connection) -> Option<PublicKey> {
    let identity = connection.crypto_session().peer_identity()?;
    parse_key(identity.downcast_ref::<Vec<CertificateDer<'static>>>()?.first()?).ok()
}

/// The version of the protocol that the handshake chose: the callee's favourite among those that the caller offered.
pub(super) fn negotiated_version(connection: &quinn_proto::Connection) -> Option<Version> {
    let alpn = connection.crypto_session().handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
    Version::ALL.into_iter().find(|version| version.alpn() == alpn)
}

fn provider() -> CryptoProvider {
    // AES-128-GCM comes first because it is the cheapest on processors with AES instructions.
    let suites =
        [ring::cipher_suite::TLS13_AES_128_GCM_SHA256, ring::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    // X25519 is as strong as the keys and ciphers. The default, P-384, costs more than all the rest of a handshake.
    let kx_groups = vec![ring::kx_group::X25519];
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but the alternative is a far larger C build"
    )]
    CryptoProvider { cipher_suites: suites.into(), kx_groups, ..ring::default_provider() }
}

fn rustls_configs(identity: &Identity) -> Result<(rustls::ClientConfig, rustls::ServerConfig), Error> {
    let provider = Arc::new(provider());
    let key = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(identity.pkcs8()).into())?;
    let spki = [SPKI_PREFIX, &identity.public_key().0].concat();
    let key = Arc::new(CertifiedKey::new(vec![spki.into()], key));
    let verifier = Arc::new(KeyHolder(provider.signature_verification_algorithms));

    let mut client = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
    client.alpn_protocols = Version::ALL.map(|version| version.alpn().into()).into();
    client.resumption = Resumption::disabled();

    let mut server = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
    server.alpn_protocols = Version::ALL.map(|version| version.alpn().into()).into();
    server.send_tls13_tickets = 0;
    Ok((client, server))
}

fn parse_key(spki: &[u8]) -> Result<PublicKey, Error> {
    let key = spki.strip_prefix(SPKI_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey).ok_or(rustls::CertificateError::BadEncoding.into())
}

/// Accepts whoever signs the handshake with the Ed25519 key that they present.
#[derive(Debug)]
struct KeyHolder(WebPkiSupportedAlgorithms);

/// The methods that the client's and the server's verifier traits have in common.
macro_rules! signature_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(
                message,
                &SubjectPublicKeyInfoDer::from(&key[..]),
                signature,
                &self.0,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KeyHolder {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse_key(key).map(|_| ServerCertVerified::assertion())
    }

    signature_methods!();
}

impl ClientCertVerifier for KeyHolder {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse_key(key).map(|_| ClientCertVerified::assertion())
    }

    signature_methods!();
}

#[cfg(test)]
mod tests {
    use rustls::NamedGroup;

    use super::*;

    #[test]
    fn the_key_exchange_is_the_one_that_the_protocol_names() {
        let groups: Vec<_> = provider().kx_groups.iter().map(|group| group.name()).collect();
        assert_eq!(groups, [NamedGroup::X25519]);
    }
}
