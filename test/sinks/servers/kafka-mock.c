// librdkafka's mock cluster as a program, built by .ci/install. It prints its brokers' addresses,
// then answers each line of stdin with "ok" or an error, and ends when stdin does.
#include <stdio.h>

#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>

enum { BROKERS = 3, PRODUCE = 0 };

static rd_kafka_resp_err_t obey(rd_kafka_mock_cluster_t *cluster, const char *line) {
  char topic[250];
  int broker, partition, count, port, request, code, ms, replicas;

  if (sscanf(line, "create %249s %d %d", topic, &count, &replicas) == 3)
    return rd_kafka_mock_topic_create(cluster, topic, count, replicas);
  if (sscanf(line, "create %249s %d", topic, &count) == 2)
    return rd_kafka_mock_topic_create(cluster, topic, count, BROKERS);
  if (sscanf(line, "leader %249s %d %d", topic, &partition, &broker) == 3)
    return rd_kafka_mock_partition_set_leader(cluster, topic, partition, broker);
  if (sscanf(line, "down %d", &broker) == 1) return rd_kafka_mock_broker_set_down(cluster, broker);
  if (sscanf(line, "up %d", &broker) == 1) return rd_kafka_mock_broker_set_up(cluster, broker);
  // The broker's next produce request gets this code, 0 for none, and its answer is this late.
  if (sscanf(line, "answer %d %d %d", &broker, &code, &ms) == 3)
    return rd_kafka_mock_broker_push_request_error_rtts(cluster, broker, PRODUCE, 1, code, ms);

  if (sscanf(line, "advertise %d %d", &broker, &port) == 2)
    rd_kafka_mock_broker_set_host_port(cluster, broker, "127.0.0.1", port);
  else if (sscanf(line, "topic-error %249s %d", topic, &code) == 2)
    rd_kafka_mock_topic_set_error(cluster, topic, code);
  else if (sscanf(line, "fail %d %d %d", &request, &code, &count) == 3)
    while (count-- > 0) rd_kafka_mock_push_request_errors(cluster, request, 1, code);
  else if (sscanf(line, "mend %d", &request) == 1)
    rd_kafka_mock_clear_request_errors(cluster, request);
  else
    return RD_KAFKA_RESP_ERR__INVALID_ARG;
  return RD_KAFKA_RESP_ERR_NO_ERROR;
}

int main(void) {
  char line[512] = "The mock cluster did not start";
  rd_kafka_conf_t *conf = rd_kafka_conf_new();
  // The handle only owns the cluster, and would warn that it has no brokers to talk to.
  rd_kafka_conf_set(conf, "log_level", "3", NULL, 0);
  rd_kafka_t *owner = rd_kafka_new(RD_KAFKA_PRODUCER, conf, line, sizeof line);
  rd_kafka_mock_cluster_t *cluster = owner ? rd_kafka_mock_cluster_new(owner, BROKERS) : NULL;
  if (!cluster) {
    fprintf(stderr, "%s\n", line);
    return 1;
  }

  // A new consumer group would wait three seconds for more members.
  rd_kafka_mock_group_initial_rebalance_delay_ms(cluster, 100);

  setvbuf(stdout, NULL, _IOLBF, 0);
  puts(rd_kafka_mock_cluster_bootstraps(cluster));
  while (fgets(line, sizeof line, stdin)) {
    rd_kafka_resp_err_t error = obey(cluster, line);
    puts(error ? rd_kafka_err2str(error) : "ok");
  }
  return 0;
}
