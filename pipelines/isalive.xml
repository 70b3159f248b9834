<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>Do nothing: a ping for the server.</description>
  <stream/>
</configuration>
