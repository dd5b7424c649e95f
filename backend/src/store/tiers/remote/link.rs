//! Connections to Redis or Valkey, a single node or a cluster. The client crate routes by slot, and
//! follows `MOVED` and `ASK`.

use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection, cluster_pipe};
use redis::cluster_routing::{
    MultipleNodeRoutingInfo, ResponsePolicy, RoutingInfo, SingleNodeRoutingInfo,
};
use redis::{
    Client, Cmd, Connection, ConnectionInfo, ErrorKind, InfoDict, RedisError, RedisResult,
    ServerErrorKind, Value, cmd, from_redis_value,
};

use crate::config::{Node, RemoteUrl};

/// A node that takes longer than this to connect or to answer counts as down.
pub const TIMEOUT: Duration = Duration::from_secs(1);

/// How long replicas may take to confirm a write.
const REPLICA_MILLIS: u64 = 700;

/// Enough for a `MOVED` that leads to an `ASK`, and another of each if the slot moves meanwhile.
const REDIRECTIONS: u32 = 4;

pub enum Link {
    Node(Box<Connection>),
    Cluster(Box<ClusterConnection>),
}

impl Link {
    /// Connects, to the whole cluster if the node is part of one. Any of the `nodes` that the cluster
    /// was last known to have can stand in for the one in `url`.
    pub fn open(url: &RemoteUrl, nodes: &[Node]) -> RedisResult<Self> {
        if !nodes.is_empty()
            && let Ok(link) = Self::to_cluster(nodes.iter().map(|node| url.info_of(node)))
        {
            return Ok(link);
        }
        let mut node = Client::open(url.info())?.get_connection_with_timeout(TIMEOUT)?;
        node.set_read_timeout(Some(TIMEOUT))?;
        node.set_write_timeout(Some(TIMEOUT))?;
        let about: InfoDict = cmd("INFO").arg("cluster").query(&mut node)?;
        match about.get("cluster_enabled") {
            Some(1_u8) => Self::to_cluster([url.info()]),
            _ => Ok(Self::Node(Box::new(node))),
        }
    }

    fn to_cluster(seeds: impl IntoIterator<Item = ConnectionInfo>) -> RedisResult<Self> {
        let cluster = ClusterClient::builder(seeds)
            .connection_timeout(TIMEOUT)
            .response_timeout(TIMEOUT)
            .retries(REDIRECTIONS)
            .min_retry_wait(10)
            .max_retry_wait(50)
            .build()?
            .get_connection()?;
        cluster.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self::Cluster(Box::new(cluster)))
    }

    /// Sends all the commands, each on one key, before it reads any answer. After an error the link
    /// must not be used, since answers may still be on their way.
    pub fn pipeline(&mut self, commands: &[Cmd]) -> RedisResult<Vec<Value>> {
        let outcome = match self {
            Self::Node(node) => {
                let mut pipeline = redis::pipe();
                commands
                    .iter()
                    .for_each(|command| _ = pipeline.add_command(command.clone()));
                pipeline.query(&mut **node)
            }
            Self::Cluster(cluster) => {
                let mut pipeline = cluster_pipe();
                commands
                    .iter()
                    .for_each(|command| _ = pipeline.add_command(command.clone()));
                pipeline.query(cluster)
            }
        };
        match (outcome.map_err(first_cause), self) {
            // The crate follows redirections only for a command that is sent alone. Each of Ebb's
            // commands may be repeated.
            (Err(error), Self::Cluster(cluster)) if is_redirection(&error) => commands
                .iter()
                .map(|command| command.query(&mut **cluster))
                .collect(),
            (outcome, _) => outcome,
        }
    }

    /// The primaries and replicas of its cluster.
    pub fn nodes(&mut self) -> RedisResult<Vec<Node>> {
        let Self::Cluster(cluster) = self else {
            return Ok(Vec::new());
        };
        let ranges: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query(&mut **cluster)?;
        let node = |described: &Value| match described.as_sequence()? {
            [host, Value::Int(port), ..] => Some((
                from_redis_value(host.clone()).unwrap_or_default(),
                u16::try_from(*port).ok()?,
            )),
            _ => None,
        };
        let mut nodes = Vec::from_iter(ranges.iter().flatten().filter_map(node));
        nodes.sort_unstable();
        nodes.dedup();
        Ok(nodes)
    }

    /// The `maxmemory-policy` of a primary that may evict keys with no expiry, if there is one.
    pub fn eviction_policy(&mut self) -> RedisResult<Option<String>> {
        let sections = self.info_of_primaries("memory")?.into_iter();
        let mut policies = sections.filter_map(|(_, info)| info.get::<String>("maxmemory_policy"));
        Ok(policies.find(|policy| policy.starts_with("allkeys")))
    }

    /// Whether each replica that is online has all that this link has written. Replication is
    /// asynchronous, so a failover loses any other write.
    pub fn is_replicated(&mut self) -> RedisResult<bool> {
        for (primary, info) in self.info_of_primaries("replication")? {
            let replicas = (0..).map_while(|number| info.get::<String>(&format!("slave{number}")));
            let online = replicas
                .filter(|replica| replica.split(',').any(|field| field == "state=online"))
                .count();
            let wait = cmd("WAIT").arg(online).arg(REPLICA_MILLIS).clone();
            if info.get::<String>("role").as_deref() != Some("master")
                || (online > 0 && from_redis_value::<usize>(self.ask(primary, &wait)?)? < online)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn ask(&mut self, (host, port): Node, command: &Cmd) -> RedisResult<Value> {
        let routing = RoutingInfo::SingleNode(SingleNodeRoutingInfo::ByAddress { host, port });
        match self {
            Self::Node(node) => command.query(&mut **node),
            Self::Cluster(cluster) => cluster.route_command(command, routing),
        }
    }

    fn info_of_primaries(&mut self, section: &str) -> RedisResult<Vec<(Node, InfoDict)>> {
        let command = cmd("INFO").arg(section).clone();
        let cluster = match self {
            Self::Node(node) => return Ok(vec![(Node::default(), command.query(&mut **node)?)]),
            Self::Cluster(cluster) => cluster,
        };
        let each = (
            MultipleNodeRoutingInfo::AllMasters,
            Some(ResponsePolicy::Special),
        );
        let answers = cluster.route_command(&command, RoutingInfo::MultiNode(each))?;
        let answers: Vec<(String, InfoDict)> = from_redis_value(answers)?;
        let by_node = |(address, info): (String, InfoDict)| {
            let (host, port) = address.rsplit_once(':')?;
            Some((
                (host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?),
                info,
            ))
        };
        Ok(answers.into_iter().filter_map(by_node).collect())
    }
}

/// A pipeline's error has no kind of its own, and holds those of its commands.
fn first_cause(error: RedisError) -> RedisError {
    let causes = error.clone().into_server_errors().unwrap_or_default();
    causes
        .first()
        .map_or(error, |(_, cause)| cause.clone().into())
}

fn is_redirection(error: &RedisError) -> bool {
    use ServerErrorKind::{Ask, Moved, TryAgain};
    matches!(error.kind(), ErrorKind::Server(Moved | Ask | TryAgain))
}
