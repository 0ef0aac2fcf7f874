//! Turns the public messages into actions. Limits are checked later, by the embedded client.

use bytes::Bytes;
use skerry_command::{
    Check, Condition, Expiry, ExpiryGuard, Operation, Scan, Timestamp, Transaction, Verb,
};
use skerry_proto::v1;
use skerry_router::{Key, NamespaceId};
use tonic::Status;

type Result<T> = std::result::Result<T, Status>;

pub fn put(value: Bytes, expiry: Option<v1::Expiry>, check: Option<v1::Check>) -> Result<Verb> {
    Ok(Verb::Put {
        value,
        expiry: expiry_or(expiry, Expiry::Never)?,
        check: optional_check(check)?,
    })
}

pub fn delete(check: Option<v1::Check>) -> Result<Verb> {
    let check = optional_check(check)?;
    Ok(Verb::Delete { check })
}

pub fn append(suffix: Bytes, expiry: Option<v1::Expiry>) -> Result<Verb> {
    let expiry = expiry_or(expiry, Expiry::Keep)?;
    Ok(Verb::Append { suffix, expiry })
}

pub fn increment(by: Option<i64>, expiry: Option<v1::Expiry>) -> Result<Verb> {
    Ok(Verb::Increment {
        by: by.unwrap_or(1),
        expiry: expiry_or(expiry, Expiry::Keep)?,
    })
}

pub fn set_expiry(expiry: Option<v1::Expiry>, check: Option<v1::Check>) -> Result<Verb> {
    Ok(Verb::Expire {
        expiry: expiry_or(expiry, Expiry::Never)?,
        guard: ExpiryGuard::default(),
        check: optional_check(check)?,
    })
}

pub fn transaction(
    namespace: NamespaceId,
    request: &v1::TransactionRequest,
) -> Result<Transaction> {
    let condition = |condition: &v1::Condition| {
        Ok(Condition {
            key: Key::new(namespace, &condition.key),
            check: check(condition.check.clone().unwrap_or_default())?,
        })
    };
    let operations = |list: &[v1::Operation]| {
        let operations = list.iter().map(|it| operation(namespace, it.clone(), None));
        operations.collect::<Result<_>>()
    };

    let conditions = request.conditions.iter().map(condition);
    Ok(Transaction {
        conditions: conditions.collect::<Result<_>>()?,
        then: operations(&request.then)?,
        otherwise: operations(&request.otherwise)?,
        keep_going: false,
    })
}

pub fn only_reads(request: &v1::TransactionRequest) -> bool {
    let is_get = |it: &v1::Operation| matches!(it.verb, Some(v1::operation::Verb::Get(_)));
    request.then.iter().chain(&request.otherwise).all(is_get)
}

pub fn scan(namespace: NamespaceId, request: &v1::ScanRequest) -> Result<Box<Scan>> {
    let end = request.end.as_deref();
    let mut scan = Scan::new(namespace, &request.prefix, &request.start, end);
    if request.limit > 0 {
        scan.limit = request.limit;
    }
    scan.keys_only = request.keys_only;
    scan.count_only = request.count_only;
    resume(scan, &request.page_token)
}

pub fn delete_prefix(
    namespace: NamespaceId,
    request: &v1::DeletePrefixRequest,
) -> Result<Box<Scan>> {
    let prefix = request.prefix.as_ref().ok_or_else(|| {
        Status::invalid_argument("prefix is not set; to delete every key, set it to no bytes")
    })?;
    resume(Scan::new(namespace, prefix, b"", None), &request.page_token)
}

fn resume(mut scan: Scan, token: &Bytes) -> Result<Box<Scan>> {
    if !token.is_empty() {
        // A token is a storage key, so a forged one must not lead into another namespace.
        let start = Key::from_bytes(token.clone());
        if !scan.span.contains(&start) {
            return Err(Status::invalid_argument(
                "page_token is not from this scan; keep the other fields unchanged between pages",
            ));
        }
        scan.span.start = start;
    }
    Ok(Box::new(scan))
}

pub fn operation(
    namespace: NamespaceId,
    operation: v1::Operation,
    check: Option<v1::Check>,
) -> Result<Operation> {
    use v1::operation::Verb as Public;

    let verb = match (operation.verb, check) {
        (Some(Public::Put(it)), check) => put(it.value, it.expiry, check)?,
        (Some(Public::Delete(_)), check) => delete(check)?,
        (Some(Public::SetExpiry(it)), check) => set_expiry(it.expiry, check)?,
        (Some(Public::Get(_)), None) => Verb::Get,
        (Some(Public::Append(it)), None) => append(it.suffix, it.expiry)?,
        (Some(Public::Increment(it)), None) => increment(it.by, it.expiry)?,
        (Some(_), Some(_)) => {
            return Err(Status::invalid_argument(
                "only a put, a delete or a change of expiry takes a check; use a transaction",
            ));
        }
        (None, _) => return Err(unset("an operation", "get, put, delete or another verb")),
    };
    let key = Key::new(namespace, &operation.key);
    Ok(Operation { key, verb })
}

fn optional_check(public: Option<v1::Check>) -> Result<Option<Box<Check>>> {
    Ok(public.map(check).transpose()?.map(Box::new))
}

fn check(check: v1::Check) -> Result<Check> {
    use v1::check::Kind;

    match check.kind {
        Some(Kind::Exists(true)) => Ok(Check::Present),
        Some(Kind::Exists(false)) => Ok(Check::Absent),
        Some(Kind::Version(version)) => Ok(Check::Version(Timestamp(version))),
        Some(Kind::Value(value)) => Ok(Check::Value(value)),
        None => Err(unset("a check", "exists, version or value")),
    }
}

fn expiry_or(expiry: Option<v1::Expiry>, default: Expiry) -> Result<Expiry> {
    use v1::expiry::Kind;

    match expiry.map(|expiry| expiry.kind) {
        None => Ok(default),
        Some(Some(Kind::TtlMs(0))) => Err(Status::invalid_argument(
            "ttl_ms is 0; give at least 1, or leave the expiry out",
        )),
        Some(Some(Kind::TtlMs(ttl))) => Ok(Expiry::After(ttl.saturating_mul(1000))),
        Some(Some(Kind::At(time))) => Ok(Expiry::At(Timestamp(time))),
        Some(Some(Kind::Keep(true))) => Ok(Expiry::Keep),
        Some(Some(Kind::Keep(false))) => Ok(Expiry::Never),
        Some(None) => Err(unset("an expiry", "ttl_ms, at or keep")),
    }
}

/// A oneof with nothing set may hold a kind from a later version, which must not be ignored.
fn unset(what: &str, choices: &str) -> Status {
    Status::invalid_argument(format!(
        "{what} is empty or of an unknown kind; set {choices}"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_token_cannot_lead_out_of_its_namespace() {
        let with_token = |key: Key| v1::ScanRequest {
            page_token: key.into_bytes(),
            ..Default::default()
        };
        let own = with_token(Key::new(NamespaceId::DEFAULT, b"k"));
        assert!(scan(NamespaceId::DEFAULT, &own).is_ok());

        for other in [NamespaceId::DIRECTORY, NamespaceId(2), NamespaceId(3)] {
            let forged = with_token(Key::new(other, b"k"));
            assert!(scan(NamespaceId::DEFAULT, &forged).is_err());
        }
    }
}
