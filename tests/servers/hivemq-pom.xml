<!-- The jars of the HiveMQ Community Edition that the tests run. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>fogbroker</groupId>
  <artifactId>test-hivemq</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>com.hivemq</groupId>
      <artifactId>hivemq-community-edition-embedded</artifactId>
      <version>${hivemq.version}</version>
    </dependency>
  </dependencies>
</project>
