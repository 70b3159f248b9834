<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <version>2</version>
  <description>GRAPPA with maps of the g-factor, the SNR and its deviation over repetitions.</description>
  <writers><writer><classname>ImageWriter</classname></writer></writers>
  <stream>
    <gadget><classname>NoiseAdjustGadget</classname></gadget>
    <gadget><classname>AsymmetricEchoAdjustROGadget</classname></gadget>
    <gadget><classname>RemoveROOversamplingGadget</classname></gadget>
    <gadget><classname>AcquisitionAccumulateTriggerGadget</classname></gadget>
    <gadget>
      <classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="repetition"/>
      <property name="S_dimension" value="set"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <gadget>
      <classname>GenericReconCartesianReferencePrepGadget</classname>
      <property name="average_all_ref_S" value="true"/>
    </gadget>
    <gadget>
      <name>Recon</name>
      <classname>GenericReconCartesianGrappaGadget</classname>
      <property name="send_out_gfactor" value="true"/>
      <property name="send_out_snr_map" value="true"/>
    </gadget>
    <gadget><classname>GenericReconPartialFourierHandlingFilterGadget</classname></gadget>
    <gadget><name>KSpaceFilter</name><classname>GenericReconKSpaceFilteringGadget</classname></gadget>
    <gadget><classname>GenericReconFieldOfViewAdjustmentGadget</classname></gadget>
    <gadget><classname>GenericReconNoiseStdMapComputingGadget</classname></gadget>
    <gadget>
      <name>Scaling</name>
      <classname>GenericReconImageArrayScalingGadget</classname>
      <property name="scalingFactor" value="10"/>
      <property name="scalingFactor_dedicated" value="1000"/>
    </gadget>
    <gadget><classname>ImageArraySplitGadget</classname></gadget>
    <gadget><classname>ComplexToFloatGadget</classname></gadget>
    <gadget>
      <classname>FloatToUShortGadget</classname>
      <property name="max_intensity" value="32767"/>
      <property name="intensity_offset" value="0"/>
    </gadget>
    <gadget><classname>ImageFinishGadget</classname></gadget>
  </stream>
</configuration>
