//! Checks a whole backup and the cluster, and only then writes.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use skerry_admin::{Admin, CLOCK_WAS_RESET};
use skerry_client::Client;
use skerry_command::{Control, Expiry, Outcome, Timestamp, cut};
use skerry_placement::{OperatorCommand, REDIS_DATABASES};
use skerry_router::{BUCKETS, NamespaceId};
use skerry_text::units;

use crate::format::{Block, End, Namespace, Reader};
use crate::{BulkLoad, Context, Error, Event, Result, keyspace, unless};

/// How often the groups are listed again, if they split while their time is raised.
const ATTEMPTS: u32 = 10;

/// Clocks that are kept by NTP differ by far less.
const HARMLESS_JUMP: Duration = Duration::from_secs(5);

/// A backup file that has been read to its end, and found whole.
pub struct Backup {
    file: File,
    /// Its namespaces.
    pub namespaces: Vec<Namespace>,
    /// Its count of keys, and its time.
    pub end: End,
}

impl Backup {
    /// Opens a file, and checks all of it.
    pub fn open(path: &Path, mut tell: impl FnMut(Event)) -> Result<Self> {
        let file = File::open(path).or_invalid("cannot open it")?;
        let mut reader = read_from_start(&file)?;
        let mut namespaces = Vec::new();
        loop {
            match reader.block()? {
                Block::Namespace(namespace) => namespaces.push(namespace),
                Block::Items(_) => tell(Event::Progress(reader.offset())),
                Block::End(end) => {
                    return Ok(Self {
                        file,
                        namespaces,
                        end,
                    });
                }
            }
        }
    }

    /// Checks that a cluster can take it, and changes nothing. Gives the id of each of its namespaces
    /// that exists already.
    pub async fn check(&self, client: &Client) -> Result<Vec<Option<NamespaceId>>> {
        let present = keyspace::namespaces(client).await?;
        let mut ids = Vec::new();
        for namespace in &self.namespaces {
            let found = present.iter().find(|it| it.name == namespace.name);
            if let Some(found) = found {
                check_namespace(&client.with_namespace_id(found.id), namespace).await?;
            }
            ids.push(found.map(|found| found.id));
        }
        check_time(client, self.end.time).await?;
        Ok(ids)
    }

    /// Writes it to a cluster that has been [checked](Self::check), unless `stop` comes first, and
    /// says how many keys that was.
    pub async fn restore(
        &self,
        admin: &Admin,
        existing: Vec<Option<NamespaceId>>,
        stop: impl Future<Output = ()>,
        mut tell: impl FnMut(Event),
    ) -> Result<u64> {
        let mut stop = pin!(stop);
        let prepared = unless(&mut stop, self.prepare(admin, existing, &mut tell)).await;
        let ids = prepared.map_err(|cause| {
            Error::Unknown(format!(
                "stopped before writing any key: {cause}\nSome of the backup's namespaces may have \
                 been created, and the cluster's time raised. It is safe to restore again."
            ))
        })??;

        let puts = async |load: &mut BulkLoad| {
            write(&self.file, admin.client(), &ids, load, &mut tell).await
        };
        let keys = BulkLoad::run(puts, &mut stop, &self.remedy()).await?;

        // Last, so that the load is not written twice. The keys are whole whatever becomes of this.
        let set = unless(&mut stop, self.set_history(admin)).await;
        if let Err(cause) = set
            .map_err(|it| it.to_string())
            .and_then(|it| it.map_err(|it| it.to_string()))
        {
            tell(Event::Note(format!(
                "warning: every key is restored, but not every namespace keeps the history that it \
                 did: {cause}\nSet it with `skerry namespace set NAME --history DURATION`."
            )));
        }
        Ok(keys)
    }

    /// An operator's own choice for a namespace of this cluster stands.
    async fn set_history(&self, admin: &Admin) -> Result<()> {
        for namespace in self.namespaces.iter().filter(|it| it.history.is_some()) {
            let present = keyspace::namespaces(admin.client()).await?;
            if (present.iter()).any(|it| it.name == namespace.name && it.history.is_none()) {
                let command = OperatorCommand::SetHistory {
                    namespace: namespace.name.clone(),
                    retention: namespace.history,
                };
                admin.run(command, |_| ()).await?;
            }
        }
        Ok(())
    }

    /// How to go on after a restore that has written only some keys.
    pub fn remedy(&self) -> String {
        let names = Vec::from_iter(self.namespaces.iter().map(|it| it.name.as_str()));
        format!(
            "Empty each of the backup's namespaces ({}) with `skerry -n NAME delete --prefix ''`, \
             and restore again.",
            names.join(", ")
        )
    }

    /// Creates the namespaces that are missing, and raises the time. Gives every namespace's id.
    async fn prepare(
        &self,
        admin: &Admin,
        existing: Vec<Option<NamespaceId>>,
        tell: &mut impl FnMut(Event),
    ) -> Result<Vec<NamespaceId>> {
        let mut ids = Vec::new();
        for (namespace, existing) in self.namespaces.iter().zip(existing) {
            ids.push(match existing {
                Some(id) => id,
                None => create(admin, namespace).await?,
            });
        }
        raise_time(admin.client(), &ids, self.end.time).await?;
        // If the backup's time is ahead of the clocks, its keys would expire as they were written.
        match admin.reset_clock().await {
            Ok(false) => {}
            Ok(true) => tell(Event::Note(CLOCK_WAS_RESET.to_owned())),
            Err(error) => tell(Event::Note(format!(
                "warning: keys may expire early, since {error}"
            ))),
        }
        Ok(ids)
    }
}

fn read_from_start(mut file: &File) -> Result<Reader<BufReader<&File>>> {
    file.rewind()
        .or_invalid("it must be read twice, so it cannot be a pipe")?;
    Reader::new(BufReader::new(file))
}

async fn check_namespace(client: &Client, wanted: &Namespace) -> Result<()> {
    let name = &wanted.name;
    if client.scan().limit(1).count().await? > 0 {
        return Err(Error::Refused(format!(
            "the namespace {name:?} already holds data; restore to a new cluster, or empty it with \
             `skerry -n {name} delete --prefix ''`"
        )));
    }
    if client.namespace_id().is_hashed() == wanted.ordered {
        let kind = if wanted.ordered { "ordered" } else { "hashed" };
        return Err(Error::Refused(format!(
            "the namespace {name:?} is {kind} in the backup, but not in the cluster; remove it \
             with `skerry namespace drop {name}`"
        )));
    }
    Ok(())
}

/// The cluster's time will jump to the backup's, which would expire other namespaces' keys early.
async fn check_time(client: &Client, time: Timestamp) -> Result<()> {
    let ahead = time.since(cluster_time(client).await?);
    if ahead <= HARMLESS_JUMP {
        return Ok(());
    }
    for namespace in keyspace::namespaces(client).await? {
        let keys = client.with_namespace_id(namespace.id).scan().limit(1);
        if keys.count().await? > 0 {
            return Err(Error::Refused(format!(
                "the backup's time is {} ahead of the cluster's, and would expire keys of the \
                 namespace {:?} that much early; restore to a new cluster, or once that time has come",
                units::duration(ahead),
                namespace.name
            )));
        }
    }
    Ok(())
}

/// A node that has just started, or is cut off, does not know it. Each attempt asks another.
async fn cluster_time(client: &Client) -> Result<Timestamp> {
    for _ in 0..ATTEMPTS {
        if let Some(time) = client.topology().await?.clock {
            return Ok(time);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Err(Error::Refused(
        "no node knows the cluster's time; check `skerry status`, and try again".to_owned(),
    ))
}

async fn create(admin: &Admin, namespace: &Namespace) -> Result<NamespaceId> {
    let Namespace { name, ordered, .. } = namespace;
    // An ordered namespace's bounds follow its keys, so it has to find them again by splitting.
    let most_groups = if *ordered { 1 } else { BUCKETS.into() };
    let (groups, replicas) = (
        Some(namespace.groups.min(most_groups)),
        Some(namespace.replicas),
    );
    let command = match REDIS_DATABASES.contains(&name.as_str()) {
        true => OperatorCommand::CreateDatabase {
            name: name.clone(),
            groups,
            replicas,
        },
        false => OperatorCommand::CreateNamespace {
            name: name.clone(),
            ordered: *ordered,
            groups,
            replicas,
        },
    };
    admin.run(command, |_| ()).await?;

    let present = keyspace::namespaces(admin.client()).await?;
    let created = present.iter().find(|present| present.name == *name);
    created.map(|created| created.id).ok_or_else(|| {
        Error::Refused(format!(
            "the namespace {name:?} was dropped as soon as it was created; restore again"
        ))
    })
}

/// A new cluster's clock may be behind the old one's. Without this, a key could get a version that
/// it has had before, and a fencing token could fall.
async fn raise_time(client: &Client, namespaces: &[NamespaceId], time: Timestamp) -> Result<()> {
    for _ in 0..ATTEMPTS {
        let groups = keyspace::groups(client, namespaces).await?;
        let mut raised = Vec::new();
        let outcomes = keyspace::tell_all(client, &groups, Control::RaiseTime(time)).await;
        for (_, outcome) in outcomes {
            if let Outcome::Routes(routes) = outcome? {
                raised.extend(routes);
            }
        }

        // A group that splits from now on hands its time to its child.
        if cut::tile(namespaces, raised).is_ok() {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Err(Error::Refused(
        "no key was restored, because groups keep splitting; run `skerry balancer pause` first"
            .to_owned(),
    ))
}

async fn write(
    file: &File,
    client: &Client,
    namespaces: &[NamespaceId],
    load: &mut BulkLoad,
    mut tell: impl FnMut(Event),
) -> Result<()> {
    let mut keys = 0;
    let mut reader = read_from_start(file)?;
    let mut namespaces = namespaces.iter();
    let mut client = client.clone();
    loop {
        match reader.block()? {
            Block::Namespace(_) => {
                let changed =
                    || Error::Invalid("the file changed while it was being read".to_owned());
                client = client.with_namespace_id(*namespaces.next().ok_or_else(changed)?);
            }
            Block::Items(items) => {
                keys += items.len() as u64;
                tell(Event::Progress(keys));
                for (key, item) in items {
                    let expiry = item.expires_at.map_or(Expiry::Never, Expiry::At);
                    load.put(&client, &key, item.value, expiry).await?;
                }
            }
            Block::End(_) => return Ok(()),
        }
    }
}
